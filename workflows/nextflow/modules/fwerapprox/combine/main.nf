process FWERAPPROX_COMBINE {
    tag "${meta.id}"
    label 'process_single'

    conda "${moduleDir}/../../../../environment.yml"

    input:
    tuple val(meta), path(parts, stageAs: 'parts/*')
    val chromosomes

    output:
    tuple val(meta), path("${prefix}.json"), emit: json
    tuple val(meta), path("${prefix}.parquet"), emit: parquet
    tuple val(meta), path("${prefix}.log"), emit: log
    path "versions.yml", emit: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    def memory = task.memory ? task.memory.toMega() : 2048
    prefix = task.ext.prefix ?: "${meta.id}"
    """
    fwerapprox combine parts/* \\
        --chr '${chromosomes}' \\
        --threads ${task.cpus} \\
        --memory ${memory} \\
        --out '${prefix}' \\
        ${args}

    cat <<-END_VERSIONS > versions.yml
    "${task.process}":
        fwerapprox: \$(fwerapprox --version | cut -d' ' -f2)
    END_VERSIONS
    """

    stub:
    prefix = task.ext.prefix ?: "${meta.id}"
    """
    touch '${prefix}.json' '${prefix}.parquet' '${prefix}.log' versions.yml
    """
}

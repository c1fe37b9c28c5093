process FWERAPPROX_REPORT {
    tag "${meta.id}"
    label 'process_single'

    conda "${moduleDir}/../../../../environment.yml"

    input:
    tuple val(meta), path('input/result.json'), path('input/result.parquet')

    output:
    tuple val(meta), path("${prefix}.html"), emit: html
    path "versions.yml", emit: versions

    when:
    task.ext.when == null || task.ext.when

    script:
    def args = task.ext.args ?: ''
    prefix = task.ext.prefix ?: "${meta.id}"
    """
    fwerapprox report input/result --out '${prefix}' ${args}

    cat <<-END_VERSIONS > versions.yml
    "${task.process}":
        fwerapprox: \$(fwerapprox --version | cut -d' ' -f2)
    END_VERSIONS
    """

    stub:
    prefix = task.ext.prefix ?: "${meta.id}"
    """
    touch '${prefix}.html' versions.yml
    """
}

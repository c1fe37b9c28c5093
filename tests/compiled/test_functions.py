import os
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import erfcx

from fwerapprox.compiled.functions import exp_double, exp_single, scaled_tail
from fwerapprox.compiled.jit import helper
from fwerapprox.compiled.simd import load, store


@pytest.mark.parametrize(
    ("function", "exact", "span", "dtype", "tolerance"),
    [
        (exp_single, np.exp, (-60, 60), np.float32, 5e-6),
        (exp_double, np.exp, (-200, 200), np.float64, 1e-13),
        (scaled_tail, lambda x: erfcx(x / np.sqrt(2)) / 2, (0, 100), np.float32, 5e-6),
    ],
)
def test_vector_functions_equal_scipys(function, exact, span, dtype, tolerance):
    import numba

    step = helper(lambda x, i, out: store(out, i, function(load(x, i))))

    @numba.njit
    def apply(x, out):
        for i in range(0, len(x), 64 // x.itemsize):
            step(x, i, out)

    x = np.linspace(*span, 4096).astype(dtype)
    out = np.empty_like(x)
    apply(x, out)
    np.testing.assert_allclose(out, exact(x.astype(float)), rtol=tolerance)


DECODE = """
import numpy as np
from fwerapprox.scan.packed import decode, pack, packed_rows
g, packed = np.random.default_rng(0).integers(-1, 3, (5, 37)), packed_rows("t", 5, 37)
pack(g, packed)
found = decode(packed, np.arange(5), np.tile(np.float32([2, -1, 1, 0]), (5, 1)), 37, "u")
print(np.array_equal(found[:, :37], g))
"""


def test_genotypes_decode_without_vector_extensions_and_with_a_damaged_cache(tmp_path):
    env = os.environ | {"NUMBA_CPU_NAME": "generic", "FWERAPPROX_CACHE_DIR": str(tmp_path)}
    for damaged in (False, True):
        done = subprocess.run([sys.executable, "-c", DECODE], env=env, capture_output=True)
        assert done.stdout == b"True\n", done.stderr
        cached = list(tmp_path.rglob("*.nbc"))
        assert cached or damaged
        for path in cached:
            path.write_bytes(path.read_bytes()[:100])

import subprocess
import sys

import mitsuba as mi
import pytest

SHAPE = '<shape type="sphere"><bsdf type="neural_roughplastic"><float name="{}" value="0.{}"/></bsdf></shape>'


def test_importing_after_the_variant_is_set_and_loading_in_parallel(variant):
    shapes = "".join(SHAPE.format("alpha", number) for number in range(1, 9))
    script = f"""
import mitsuba as mi, sys
mi.set_variant("{variant}")
import iron_mi
assert "iron_mi.plugins.neural_roughplastic" not in sys.modules
scene = mi.load_string('<scene version="3.0.0">{shapes}</scene>', parallel=True)
print(len(scene.shapes()), len({{type(shape.bsdf()) for shape in scene.shapes()}}), "torch" in sys.modules)
"""
    command = [sys.executable, "-P", "-c", script]
    done = subprocess.run(command, capture_output=True, text=True, check=True, timeout=120)
    assert done.stdout.split() == ["8", "1", "False"]


def test_a_misspelt_parameter_in_xml_is_named(variant):
    with pytest.raises(RuntimeError, match="alpah"):
        mi.load_string(f'<scene version="3.0.0">{SHAPE.format("alpah", 1)}</scene>')

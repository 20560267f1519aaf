import subprocess
import sys

import drjit as dr
import mitsuba as mi
import pytest

from iron_mi import BackendError, backend
from iron_mi.cli.doctor import doctor


@pytest.fixture
def only_llvm_15(monkeypatch):
    monkeypatch.setattr(dr, "has_backend", lambda kind: kind == dr.JitBackend.LLVM)
    monkeypatch.setattr(dr.detail, "llvm_version", lambda: (15, 0, 6))


def test_a_usable_variant_is_kept_and_another_replaced(variant):
    assert backend.activate() == variant
    mi.set_variant("scalar_rgb")
    assert backend.activate() == mi.variant() == backend.available_variants()[0]


@pytest.mark.parametrize(("platform", "remedy"), [("linux", "libllvm19"), ("darwin", "brew"), ("win32", "winget")])
def test_an_old_llvm_is_refused_with_this_systems_remedy(only_llvm_15, monkeypatch, platform, remedy):
    with monkeypatch.context() as patch, pytest.raises(BackendError, match=f"LLVM 15 is too old.*{remedy}"):
        patch.setattr(sys, "platform", platform)
        backend.activate()


def test_a_plugin_is_refused_before_it_can_compile_anything(variant, only_llvm_15):
    with pytest.raises(RuntimeError, match="neural_roughplastic cannot use"):
        mi.load_dict({"type": "neural_roughplastic"})


def test_doctor_fails_and_says_why_without_a_back_end(only_llvm_15, capsys):
    assert doctor() == 1
    assert backend.llvm_remedy() in capsys.readouterr().out


def test_the_thread_limit_reaches_libraries_loaded_before_and_after():
    script = """
import numpy, drjit, threadpoolctl
from iron_mi.backend import activate
activate(1)
import torch
pools = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
print({drjit.thread_count(), torch.get_num_threads(), *pools})
"""
    done = subprocess.run([sys.executable, "-P", "-c", script], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == "{1}"

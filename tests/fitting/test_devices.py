"""What a GPU would refuse, as far as a CPU can tell."""

import sys
from importlib import import_module

import pytest
import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

import iron_mi
from iron_mi.training.scene.rig import Rig

DEVICE = torch.device("cpu", 0)
"""Stands for the GPU."""
MOVES = {"to", "copy_", "__deepcopy__", "_has_compatible_shallow_copy_type", "view_as", "expand_as", "backward"}


class MixedDevices(AssertionError):
    pass


def on_device(tensor):
    return getattr(tensor, "on_device", False)


def mark(result, value):
    for tensor in tree_leaves(result):
        if isinstance(tensor, torch.Tensor):
            tensor.on_device = value
    return result


class Devices(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs, name = kwargs or {}, function.__name__
        attribute = getattr(getattr(function, "__self__", None), "__name__", "")
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor)]
        any_on_device = any(map(on_device, tensors))
        if attribute == "device" and any_on_device:
            return DEVICE
        if name in ("numpy", "__array__") and any_on_device:
            raise MixedDevices(f"{name} of a tensor on the device")
        indexed = name in ("__getitem__", "__setitem__") and on_device(args[0])  # by host indices too
        free = name in MOVES or name.startswith("new_") or name == "__set__" or indexed
        if any_on_device and not free and any(tensor.dim() and not on_device(tensor) for tensor in tensors):
            raise MixedDevices(f"{name} of tensors on the host and on the device")
        result = function(*args, **kwargs)
        if name == "__set__":
            mark(args[0], on_device(args[1])) if attribute == "data" else None
        elif name in ("to", "cpu"):
            targets = [
                value for value in (*args[1:], kwargs.get("device")) if isinstance(value, torch.device | torch.Tensor)
            ]
            moved = [on_device(value) if isinstance(value, torch.Tensor) else value == DEVICE for value in targets]
            return mark(result.view_as(result), name == "to" and (moved or [on_device(args[0])])[0])
        elif name == "copy_" or name.startswith("new_"):
            mark(result, on_device(args[0]))
        else:
            mark(result, kwargs["device"] == DEVICE if kwargs.get("device") else any_on_device)
        return result


@pytest.fixture
def devices(variant, monkeypatch):
    if variant != "llvm_ad_rgb":
        pytest.skip("a real GPU checks itself")
    for name in "fitting", "plugins.neural_sdf":  # or they would keep the stand-in
        import_module(f"iron_mi.{name}")

    for name, module in list(sys.modules.items()):
        if name.startswith("iron_mi") and hasattr(module, "torch_device"):
            monkeypatch.setattr(module, "torch_device", lambda: DEVICE)
    from_dlpack, parameter = torch.from_dlpack, torch.nn.Parameter.__new__
    for owner in torch, torch.utils.dlpack:
        monkeypatch.setattr(owner, "from_dlpack", lambda *args, **kwargs: mark(from_dlpack(*args, **kwargs), True))
    monkeypatch.setattr(
        torch.nn.Parameter,
        "__new__",
        lambda cls, data=None, requires_grad=True: mark(parameter(cls, data, requires_grad), on_device(data)),
    )
    return Devices()


def test_a_whole_fit_keeps_its_tensors_on_one_device(bagel, devices, shrink, tmp_path):
    shrink(20, 60)
    state = torch.get_rng_state()
    with devices:
        result = iron_mi.fit(bagel / "train", tmp_path, holdout=10, progress=False)
    assert on_device(result.model.sdf.grid.table)
    assert torch.equal(torch.get_rng_state(), state)


def test_a_planted_host_tensor_is_caught(bagel, devices, shrink, tmp_path, monkeypatch):
    gains = Rig.gains
    monkeypatch.setattr(Rig, "gains", lambda rig: gains(rig) * torch.ones(3, 1))
    with devices, pytest.raises(MixedDevices, match="mul"):
        iron_mi.fit(bagel / "train", tmp_path, progress=False)

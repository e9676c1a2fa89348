"""A GPU that is there, but that torch may not be able to use."""

from pathlib import Path

import pytest
import torch

from ctgrad.app import devices


@pytest.fixture
def works(monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES", raising=False)
    monkeypatch.setattr(torch.cuda, "get_arch_list", lambda: ["sm_75", "sm_120"])
    monkeypatch.setattr(devices, "_NVIDIA", Path(__file__))
    return devices._gpu_works.__wrapped__


@pytest.mark.parametrize(("reached", "words"), [(False, "older driver"), (True, "capability 7.0")])
def test_a_gpu_that_cannot_be_used_gets_a_warning(reached, words, works, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: reached)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (7, 0))
    with pytest.warns(UserWarning, match=f"{words}.*pip install"):
        assert not works()


def test_a_gpu_that_works_is_taken(works, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda _: (8, 6))
    assert works()

"""From the config's groups to a solver and its operator."""

import functools
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from ctgrad.analytic.fbp import fbp
from ctgrad.app.devices import pick_device
from ctgrad.app.settings import CONFIGS, Config, changed, choices, flat, get, has
from ctgrad.app.stored import read_model
from ctgrad.app.targets import arguments_of, build, located, names_one
from ctgrad.app.trained import Network, schedules
from ctgrad.choice.automatic import solver_for
from ctgrad.errors import InputError, check_choice
from ctgrad.learning.loading import load_weights
from ctgrad.operators.fitted import Fitted
from ctgrad.operators.linear import Product
from ctgrad.operators.projector import Projector
from ctgrad.parameters import Tunable
from ctgrad.solvers.engine.base import Report, Solver

_GROUPS = ("regularizer", "data_term")  # that a solver takes as an argument of that name
_OF_THE_SCAN = ("A", "projector", "beam", "grid")  # arguments that the run fills in


class FBP(Solver):
    """`fbp` with a solver's report."""

    def __init__(self, filter: str = "ramp", cutoff: float = 1.0, method: str = "auto") -> None:
        super().__init__(0, 0.0, "unroll")
        self.filter, self.cutoff, self.method = filter, cutoff, method

    def solve(self, y: Tensor, A: Any, *args: Any, **kwargs: Any) -> Report:
        return Report.direct(fbp(y, A, self.filter, self.cutoff, method=self.method), A.grid.ndim)


def build_solver(config: Config) -> Solver:
    """The method, in evaluation mode and with its trained weights."""
    if _is_network(config) and weights_file(config) is None:
        raise InputError(
            f"algo={config['algo']['name']} is a network without weights. Train it with "
            "train=supervised, and then run it with model=FOLDER."
        )
    if _needs_scan(_made(config), config["algo"]):
        return Network(functools.cache(functools.partial(build_module, config)))
    module = build_module(config)
    return module if isinstance(module, Solver) else Network(lambda _: module)


def build_module(config: Config, A: Any = None) -> nn.Module:
    """Whatever `algo` names. It gets the operator `A` if it asks for the scan."""
    algo, made = sized(config)["algo"], _made(config)
    arguments = algo | _regularizer(config, made) | _data_term(config, made)
    offered = _of_the_scan(A) if _needs_scan(made, algo) else {}
    module = build(arguments, "algo", made, **offered)
    if not isinstance(module, nn.Module):
        raise InputError(f"algo={algo['name']} must be a ctgrad.Solver or another nn.Module")
    if (path := weights_file(config)) is not None:
        load_weights(module, path, retyped(config))
    for each in module.modules():
        if isinstance(each, Solver) and config["compile"]:
            each.compiled = True
    if config["weights"] is not None:
        check_choice("weights", config["weights"], ("photons",))
        if is_fbp(config) or not isinstance(module, Solver):
            raise InputError(f"algo={algo['name']} does not weight rays: leave out weights=photons")
        module.weighs_photons = True
    return module.eval()


def weights_file(config: Config) -> str | None:
    if config["state_dict"] is None and config["model"] is not None:
        return str(Path(config["model"]) / "best.npz")
    return config["state_dict"]


def retyped(config: Config) -> list[str]:
    """The numbers that the command sets otherwise than the model's training did. They win."""
    if config["model"] is None:
        return []
    then = flat(read_model(Path(config["model"]))["method"])
    numbers = [(key, value) for key, value in then if isinstance(value, int | float)]
    return [key.removeprefix("algo.") for key, value in numbers if get(config, key) != value]


def sized(config: Config, ndim: int | None = None) -> Config:
    """With the size of one of our networks that suits the device, and with these dimensions."""
    if not _is_network(config):
        return config
    algo = config["algo"] | ({} if ndim is None else {"ndim": ndim})
    if algo.get("size") == "auto":
        algo["size"] = "small" if pick_device(config["device"]).type == "cpu" else "published"
    return config | {"algo": algo}


def _is_network(config: Config) -> bool:
    return str(config["algo"].get("_target_")).startswith("ctgrad.learning.")


def _made(config: Config) -> Any:
    if is_auto(config):
        return solver_for
    return FBP if is_fbp(config) else located(config["algo"], "algo")


def is_fbp(config: Config) -> bool:
    return config["algo"].get("class") == "FBP" and not config["algo"].get("_target_")


def is_auto(config: Config) -> bool:
    return config["algo"].get("class") == "Auto" and not config["algo"].get("_target_")


def is_solver(config: Config) -> bool:
    return not isinstance(build_solver(config), Network)


def build_operator(config: Config, A: Projector, device: torch.device) -> nn.Module:
    """What the solver inverts. The `operator` follows the projector, unless it takes the scan."""
    node = config["operator"]
    if not names_one(node):
        return A
    made = located(node, "operator")
    own = build(node, "operator", made, **_of_the_scan(A))
    if not isinstance(own, nn.Module):
        raise InputError(f"operator._target_ must make a ctgrad.LinearOperator; got {own!r}")
    whole = (own if _needs_scan(made, node) else Product(own, A)).to(device).eval()
    shape = Fitted(whole, A.grid, torch.empty(0, device=device)).result_shape
    if shape != A.sinogram_shape:
        raise InputError(
            f"the operator gives sinograms of {shape}, and the scan's are {A.sinogram_shape}. To "
            "leave out views or to bin, use data.view_step or data.binning."
        )
    return whole


def batchable(solver: Solver) -> set[str]:
    """The config keys that may hold one value for each item of a batch."""
    modules = [(path, each) for path, each in solver.named_modules() if isinstance(each, Tunable)]
    return {_key(f"{path}.{name}".lstrip(".")) for path, each in modules for name in each.declared}


def filled(config: Config, parameters: Mapping[str, Tensor]) -> Config:
    """With the values that the solver chose, where each is one number.

    Those of a trained method may follow from values for each iteration, so they are chosen again.
    """
    if weights_file(config) is not None and schedules(build_solver(config)):
        return config
    values = {_key(name): value.item() for name, value in parameters.items() if value.numel() == 1}
    values = {k: v for k, v in values.items() if has(config, k) and get(config, k) is None}
    if "algo.metal.threshold" in values and get(config, "algo.metal.method", "auto") == "auto":
        config = changed(config, {"algo.metal": get(config, "algo.metal") | {"method": "sinogram"}})
    return changed(config, values)


def item(report: Report, index: int) -> Report:
    """One item of a batch's report, on the CPU. Its history is the mean over any further axes."""
    done, size = int(report.iterations[index].max()), report.iterations[index].numel()
    history = {name: rows[:done, index] for name, rows in report.history.items()}
    return Report(
        report.image[index].cpu(),
        done,
        bool(report.converged[index].all()),
        {name: rows.reshape(done, size).nanmean(1).cpu() for name, rows in history.items()},
        {name: value[index].cpu() for name, value in report.parameters.items()},
        {name: value[index].cpu() for name, value in report.details.items()},
    )


def _key(name: str) -> str:
    return name if name.partition(".")[0] in _GROUPS else f"algo.{name}"


def _of_the_scan(A: Any) -> dict[str, Any]:
    return dict(zip(_OF_THE_SCAN, (A, A, getattr(A, "beam", None), A.grid), strict=True))


def _needs_scan(made: Any, node: Config) -> bool:
    return any(name in arguments_of(made) and name not in node for name in _OF_THE_SCAN[:3])


def _regularizer(config: Config, made: Any) -> Config:
    name, node = config["algo"]["name"], config["regularizer"]
    if not names_one(node):
        if _takes_regularizer(name):  # Python's default would stand in, unasked
            raise InputError(
                f"algo={name} needs a regularizer. To do without, use regularizer=tv "
                "regularizer.weight=0."
            )
        return {}
    if "regularizer" not in arguments_of(made):
        able = [each for each in choices("algo") if _takes_regularizer(each)]
        raise InputError(
            f"algo={name} takes no regularizer, so it cannot use regularizer={node['name']}. "
            f"These do: {', '.join(able)}."
        )
    return {"regularizer": build(node, "regularizer")}


def _data_term(config: Config, made: Any) -> Config:
    node = config["data_term"]
    if node.get("class") == "LeastSquares" and not node.get("_target_"):
        return {}
    if "data_term" not in arguments_of(made):
        raise InputError(
            f"algo={config['algo']['name']} has a data term of its own, so it cannot use "
            f"data_term={node['name']}. These can: pdhg, fs_pdhg, tv_mar, sqs, and a class of "
            "yours with an argument called data_term."
        )
    simulated = config["data"]["source"] != "file" and config["data"].get("edges") is None
    if node.get("photons", ...) is None and simulated:
        node = node | {"photons": config["noise"].get("photons")}
    return {"data_term": build(node, "data_term")}


def _takes_regularizer(algo: str) -> bool:
    path = CONFIGS / "algo" / f"{algo}.yaml"
    return path.is_file() and "/regularizer@" in path.read_text(encoding="utf-8")

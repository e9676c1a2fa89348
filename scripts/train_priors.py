"""Train the weights that ctgrad comes with again, from a seed and synthetic images alone.

Each is one `train=supervised` command, which goes on where it was stopped if it is run again.
"""

import argparse
import subprocess
import sys
from pathlib import Path

from ctgrad import weights

SCANS = (
    "train=supervised data=random data.energy=70 grid.size=64 train.any_scanner=true "
    "train.views=[11,200] train.photons=[400,1e5] train.validate_on=12"
)
# For each file: the keys of its method, and the part of the method that is stored.
RECIPES = {
    "fields_of_experts": (
        "algo=pdhg regularizer=learned regularizer.pretrained=false weights=photons "
        "algo.iterations=30 algo.tol=0 train.iterations=[12,28] train.steps=450",
        "regularizer.bank.",
    ),
    # It is trained with the shipped experts, so train it again after them.
    "learned_pdhg": (
        "algo=learned_pdhg algo.pretrained=false train.parameters=[network] "
        "train.iterations=[4,10] train.rate=2e-3 train.steps=5000",
        "network.",
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("name", choices=RECIPES)
    parser.add_argument("keys", nargs="*", help="more keys for the command, such as seed=1")
    parser.add_argument("--run", type=Path, help="the training's folder; outputs/NAME by default")
    parser.add_argument("--into", type=Path, default=weights.FOLDER, help="where the file goes")
    args = parser.parse_intermixed_args()
    (keys, part), folder = RECIPES[args.name], args.run or Path("outputs", args.name)
    command = [*SCANS.split(), *keys.split(), *args.keys, f"hydra.run.dir={folder}", "resume=true"]
    if status := subprocess.call([sys.executable, Path(__file__).parents[1] / "run.py", *command]):
        sys.exit(status)
    state = weights.read(folder / "last.npz", "Train again.")
    with (args.into / f"{args.name}.npz").open("wb") as file:
        weights.write({k.removeprefix(part): v for k, v in state.items() if part in k}, file)


if __name__ == "__main__":
    main()

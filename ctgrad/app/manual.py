"""`--help`, and the choices of each group. A choice is described by its file's first line."""

import textwrap
from pathlib import Path

_PACKAGE = Path(__file__).parents[1]
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"

_EXAMPLES = r"""ctgrad: differentiable CT reconstruction. Choose from each group, and set any key.

  ctgrad algo=auto data=file data.path=scan.h5       your own scan, with nothing to tune
  ctgrad algo=fs_pdhg data=ncat                      simulate a scan with metal, and reconstruct it
  ctgrad algo=pdhg data=file data.path=scan.npy geometry=fan geometry.bin_size=1.024 \
      geometry.source_to_axis=541 geometry.source_to_detector=949.075 geometry.center=auto
  ctgrad data=file data.path=scan.h5 dry_run=true    only show what was found in the file
  ctgrad data=reconstructed data.path=dicom_folder   reduce metal artifacts without raw data
  ctgrad regularizer.strength=0.5,1,2                a sweep, solved as one batch
  ctgrad algo=nmar,poly_mar data=head                a sweep of jobs
  ctgrad experiment=metal_weights                    a paper's table and picture
  ctgrad train=supervised algo=lpd data=image data.path=FOLDER train.minutes=30 hydra.run.dir=model
  ctgrad model=model data=file data.path=scan.h5     run what was trained
  ctgrad --config-dir my_configs algo=mine           a class of your own, named by _target_
  ctgrad resume=FOLDER                               go on with an interrupted run
  ctgrad algo=tgpv_adm --cfg job                     list every key and its value"""
_DESCRIBED = {
    "algo": "the method. It brings its own regularizer.",
    "data": "what is scanned. It brings its own geometry and noise.",
    "regularizer": "the prior. regularizer.strength=2 smooths more, and 0.5 less.",
}
_LISTED = {
    "geometry": "the scanner. What the data states is used, and a key overrides it.",
    "noise": "of a simulated scan.",
    "data_term": "the cost of a misfit, for pdhg, fs_pdhg, tv_mar and sqs.",
    "operator": "what follows the projector.",
    "train": "train the method in place of running it.",
    "experiment": "a comparison with a table and a picture.",
}
_KEYS = """Other keys: grid.size, grid.spacing, weights=photons, device, backend, seed,
output.formats=[tiff,dicom], and hydra.run.dir for the folder that gets the results."""


def choices(group: str) -> list[str]:
    return sorted(path.stem for path in (CONFIGS / group).glob("*.yaml"))


def listed(group: str) -> str:
    return "\n  ".join(textwrap.wrap(" ".join(choices(group)), 96))


def described(group: str, name: str) -> str:
    """The first sentence of the comment that its file starts with."""
    first = (CONFIGS / group / f"{name}.yaml").read_text(encoding="utf-8").partition("\n")[0]
    return (
        first[2:].replace("et al. ", "et al.\0").partition(". ")[0].replace("\0", " ").rstrip(".")
    )


def text() -> str:
    parts = [_EXAMPLES]
    for group, about in _DESCRIBED.items():
        rows = [f"  {name:<22} {described(group, name)}" for name in choices(group)]
        parts.append("\n".join([f"{group}: {about}", *rows]))
    parts.append(
        "\n".join(f"{group}: {about}\n  {listed(group)}" for group, about in _LISTED.items())
    )
    return "\n\n".join([*parts, _KEYS])

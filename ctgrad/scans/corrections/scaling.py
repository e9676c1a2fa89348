"""Functions of the line integrals that the file or the user states."""

import torch
from torch import Tensor

from ctgrad.scans.appearance import edge_levels
from ctgrad.scans.corrections.base import Block, Correction, Finding
from ctgrad.scans.corrections.lines import few, in_chunks


class Scale(Correction):
    key = "data.scale"

    def detect(self) -> Finding | None:
        if self.asked != 1:
            return self.found(self.asked, "scaled the line integrals")
        y = few(self.sample.y).nan_to_num(0, 0, 0)
        if (
            self.sample.measured
            or not -y.mean() > 0.5 * y.std()
            or edge_levels(y).mean() <= y.mean()
        ):
            return None
        return self.doubt(
            "the values are mostly negative. If they are log(I/I₀), set data.scale=-1"
        )

    def apply(self, finding: Finding, block: Block) -> Tensor:
        return block.y.mul_(finding.value)


class Hardening(Correction):
    key = "data.hardening"

    def detect(self) -> Finding | None:
        terms = self.sample.scan.hardening if self.asked == "auto" else self.asked
        if not terms:
            return None
        listed = ", ".join(f"{term:.4g}" for term in terms)
        return self.found(tuple(terms), f"applied the beam-hardening polynomial [{listed}]")

    def apply(self, finding: Finding, block: Block) -> Tensor:
        for rows in in_chunks(block.y):
            total = torch.zeros_like(block.y[:, rows])
            for term in reversed(finding.value):
                total.mul_(block.y[:, rows]).add_(term)
            block.y[:, rows] = total
        return block.y

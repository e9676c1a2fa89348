"""A simulated scan of a random body or disc. A run takes the first, and a training all of them."""

from ctgrad.app.settings import Config
from ctgrad.app.sources.image import scanned_on
from ctgrad.app.sources.simulated import PhantomSource
from ctgrad.geometry import Grid
from ctgrad.learning import RandomBodies, RandomDiscs
from ctgrad.phantoms import Phantom

_VOLUME = Grid((48, 64, 64), 5.0)  # the default for a cone beam


class RandomSource(PhantomSource):
    phantoms: RandomBodies | RandomDiscs

    def describe(self, data: Config) -> tuple[Phantom, Grid, Config]:
        grid, scanner, seed = Grid(**data["grid"]), data["scanner"], self.config["seed"]
        if data["source"] == "discs":
            self.phantoms = RandomDiscs(seed, data["diameter"], data["material"], data["density"])
            return self.phantoms[0], grid, scanner
        if self.config["geometry"]["kind"] == "cone":
            grid, scanner = scanned_on(_VOLUME, data)
        self.phantoms = RandomBodies(seed, data["oversample"] or 3)
        return self.phantoms[0], grid, scanner

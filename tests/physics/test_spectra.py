"""Materials against NIST's tables, and spectra against Beer's law."""

import pytest
import torch

from ctgrad import InputError
from ctgrad.physics import Spectrum, attenuation
from ctgrad.physics.materials import density


@pytest.mark.parametrize(
    ("material", "energy", "per_gram", "grams"),  # keV, cm²/g and g/cm³, from Hubbell and Seltzer
    [
        ("water", 60, 0.2059, 1.0),
        ("iron", 100, 0.3717, 7.87),
        ("aluminium", 50, 0.3681, 2.70),
        ("bone", 60, 0.3148, 1.92),
        ("iodine", 40, 22.10, 4.93),
        ("gadolinium", 60, 11.75, 7.90),
    ],
)
def test_materials_match_nist(material, energy, per_gram, grams):
    assert density(material) == pytest.approx(grams, rel=0.01)
    assert 10 * attenuation(material, energy) / density(material) == pytest.approx(
        per_gram, rel=0.01
    )


def test_k_edges():
    for material, edge in (("iodine", 33.17), ("gadolinium", 50.24)):
        below, above = attenuation(material, [edge - 0.2, edge + 0.2])
        assert above > 4 * below


def test_a_tube_ends_at_its_voltage_and_filters_harden_it():
    soft, hard = Spectrum.tube(80, 2.0), Spectrum.tube(80, 2.0, 0.5)
    assert soft.shares.sum() == pytest.approx(1)
    assert 78 < soft.energies.max() <= 80
    assert 38 < soft.energies @ soft.shares < 46 < hard.energies @ hard.shares


def test_measuring_is_beers_law_and_linearising_undoes_it():
    tube, lengths = Spectrum.tube(), torch.linspace(0, 300, 20).double()
    exponents = lengths[:, None] * attenuation("water", tube.energies)
    mixed = exponents + 0.1 * lengths[:, None] * attenuation("bone", tube.energies)
    expected = -((-mixed).exp() @ tube.shares).log()
    torch.testing.assert_close(tube.measure({"water": lengths, "bone": 0.1 * lengths}), expected)
    linear = tube.linearise(tube.measure({"water": lengths}), 0.02)
    torch.testing.assert_close(linear, 0.02 * lengths, atol=1e-4, rtol=0)
    assert Spectrum.single(60).measure({"water": lengths})[-1] == pytest.approx(6.177, rel=0.005)


def test_bins_share_the_photons_and_a_thin_layer_measures_their_mean():
    tube, thin = Spectrum.tube(80, 2.0), torch.tensor(1e-7).double()
    bins = tube.split([1, 30, 40, 80])
    assert sum(each.shares.sum() for each in bins) == pytest.approx(1)
    measured = bins[1].measure({"iodine": thin}) / thin
    assert measured == pytest.approx(bins[1].mean_attenuation("iodine"), rel=1e-4)


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: attenuation("watter", 60), "Did you mean water"),
        (lambda: attenuation("water", 0), "keV"),
        (lambda: Spectrum.tube(5), "kvp"),
        (lambda: Spectrum.tube(80, -1), "thickness"),
        (lambda: Spectrum.tube(80, 2.0).split([50, 40]), "must rise"),
        (lambda: Spectrum.tube(80, 2.0).split([20, "a"]), "number"),
    ],
)
def test_mistakes_are_named(run, message):
    with pytest.raises(InputError, match=message):
        run()

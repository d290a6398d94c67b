import numpy as np
import pytest


@pytest.mark.slow
def test_three_tissues_are_found_and_the_dictionary_can_be_used_again(run, phantom_folder):
    folder = phantom_folder("mrf")
    sequence = ("--sequence", folder / "sequence.tsv", "--inversion-time", 20)
    first = run("mrf", folder / "mrf.nii.gz", *sequence)
    t2_ms = np.loadtxt(first.folder / "components.tsv", skiprows=1)[:, 1]
    pools = np.searchsorted([50, 250], t2_ms)[:, None] == np.arange(3)
    free = np.linspace(0, 0.9, 30)
    expected = np.stack([np.full(30, 0.1), 0.9 - free, free], axis=1)
    errors = first["components"] @ pools / 1000 - expected[:, None, None]
    assert np.sqrt(np.square(errors).mean(axis=(0, 1, 2))).max() < 0.035
    assert 0.8 < first["T1map"][0].mean() < 1.2

    dictionary = ("--dictionary", first.folder / "dictionary.npz", "--method", "match")
    again = run("mrf", folder / "mrf.nii.gz", *dictionary, output="again")
    np.testing.assert_array_equal(again["T2map"], first["T2map"])


def test_a_sequence_of_another_length_or_none(refusal, phantom_folder, tmp_path):
    scan = phantom_folder("mrf") / "mrf.nii.gz"
    (tmp_path / "short.csv").write_text("flip_deg,tr_ms\n10,12\n20,12\n")
    assert "500 time points, but the sequence has 2" in refusal(
        "mrf", scan, "--sequence", tmp_path / "short.csv"
    )
    assert "--sequence or --dictionary" in refusal("mrf", scan)

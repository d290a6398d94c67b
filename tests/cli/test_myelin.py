def test_myelin_shows_white_matter(run, scans):
    folder = scans / "relax/brain_mese56"
    result = run("myelin", folder / "mese.nii.gz", "--mask", folder / "mask.nii.gz")
    mwf, mask = result["MWFmap"][..., 0], result["mask"][..., 0] > 0
    assert 4 < mwf[mask].mean() < 12
    splenium, caudate = mwf[110:118, 52:60], mwf[72:78, 62:66]
    assert splenium.mean() > caudate.mean() + 5

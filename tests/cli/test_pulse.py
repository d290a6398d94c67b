def test_pulse_runs_on_multiband_epi_and_calls_its_map_qualitative(run, scans):
    result = run("pulse", scans / "pulse/epi_mb3/bold.nii.gz", "--frames", "0:10")
    assert result["velocity"].shape == (64, 64, 33, 3)
    assert result["speed"].max() > 0
    assert any("qualitative" in warning for warning in result.record["warnings"])

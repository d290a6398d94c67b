def test_perfusion_explains_part_of_the_tracers_spread(run, scans):
    folder = scans / "perfusion/dce_rat_tracer"
    options = ("--signal", "concentration", "--tr", 1, "--frames", "10:16", "--max-iterations", 10)
    result = run("perfusion", folder / "tracer.nii.gz", "--mask", folder / "mask.nii.gz", *options)
    assert result.record["summary"]["misfit_relative_to_no_change"] < 0.9
    assert result["diffusivity"].min() >= 0

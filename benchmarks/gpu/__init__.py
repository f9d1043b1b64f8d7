"""The GPU report: `benchmarks/gpu-report FOLDER`."""

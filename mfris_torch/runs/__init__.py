"""Long runs: worker pools, progress and resumable stores."""

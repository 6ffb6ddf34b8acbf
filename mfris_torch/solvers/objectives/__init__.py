"""What the solvers maximise: the nominal, the certified or a fair rate, behind one interface."""

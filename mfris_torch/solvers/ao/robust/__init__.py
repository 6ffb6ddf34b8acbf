"""The AO's subproblems under bounded channel errors, in a cone form and in LMI form."""

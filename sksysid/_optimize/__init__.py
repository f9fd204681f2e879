"""The damped loop, the steps that each objective gives it, Adam and trust-constr."""

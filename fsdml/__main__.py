"""Fit the paper's simulated design and print the summary: ``python -m fsdml``."""

import fsdml

if __name__ == "__main__":
    data = fsdml.datasets.make_pliv(n_clusters=(50, 50), n_controls=3, random_state=0)
    model = fsdml.dml("y ~ d | z + nuis(x1 + x2 + x3)", data=data, cluster=["firm", "market"])
    print(model.fit("adaptive").summary())

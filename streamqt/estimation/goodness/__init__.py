"""The tests of fit: whether the model explains a record or a pool, and what to warn of if it does not."""

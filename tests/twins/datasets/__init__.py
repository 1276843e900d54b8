"""Twin datasets: one seeded dataset under the stock loader and under the wrapped one.

`scenarios` draws a dataset from the parts in `dice`, `steps`, `photos`, `readers`, `storage` and
`changes`. `script` trains on it. Each sample carries its own `evidence`, and the dataset keeps a
`log` of its real reads. From those two, `differences` finds what differs from the stock twin, and
`harness` decides whether the user was told in time.
"""

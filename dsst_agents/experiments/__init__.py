"""Experiments: many simulations of one scenario, over estimators, varied keys and seeds.

`cases` lists the runs, and `engine` hands them to the processes of `workers` or `cluster`. There
`rows` makes each run's row from its `scores` and its `judging`. `journal` writes the rows as they
finish. `study` gives them to the user, with `statistics`, `tables` and `plots`.
"""

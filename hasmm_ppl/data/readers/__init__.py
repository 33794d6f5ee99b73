"""From files or data frames to a cohort.

`opening` makes a data frame of each source, and `layouts` converts any other layout to observations
and episodes. `roles` finds what each column means, `cells` and `times` parse the columns, and
`assembly` builds the cohort from the `streams` and the `timeline`.
"""

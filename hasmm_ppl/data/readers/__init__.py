"""From files or frames to a cohort.

`opening` makes a data frame of each source, `layouts` converts any other layout to observations and
episodes, `roles` says what each column means, and `assembly` builds the cohort.
"""

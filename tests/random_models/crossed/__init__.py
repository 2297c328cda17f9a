"""Every pair of features, and every operation after the fit, on small ragged data.

A new feature gets a value in `features`, its declaration in `case`, and its formula in `market`.
`members` calls each public member of a result unasked, and needs only its arguments.
"""

"""Random models, fitted by mpecblp and worked out again by PyBLP and by plain NumPy.

To cover a new capability, draw it in `features`, declare it in `cases`, teach it to `plain_demand`
or `plain_gmm` and, if PyBLP has it, to `peer`. A new result gets a function in `checks`.
"""

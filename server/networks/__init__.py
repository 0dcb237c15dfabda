"""The master's part in networks.

`relay` passes sealed questions to a network's sites and their sealed answers back, by the `rules` and with the `store`.
`presence` says which members are online. The sites work out each answer in a study of the ordinary mailbox.
"""

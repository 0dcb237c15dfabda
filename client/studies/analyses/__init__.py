"""What sites can compute together by rows. Studies and networks both run these, through `interface`.

`regression` is a model's fit, and `listing` tells which columns there are. To add an analysis, give it a file here, and
enter it in `kinds`. It needs no change to the protocol, the routes or the asking for consent.
"""

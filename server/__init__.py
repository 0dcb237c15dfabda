"""The master. Internal: use it through `orthofit master` and the REST API.

Each line imports only from the lines above it:

    settings, waiting    how a master is set up; long polls and background tasks
    methods/             the update rules that turn answers into a result
    scheduling/          the state machine of jobs, workers and leases, with no I/O and no clock
    storage/             blocks in files or in an object store, and everything else in SQLite
    jobs/                gives the state machine a clock and a disk
    studies/             the mailbox of studies, and the data sets and jobs of those by columns
    networks/            the members of networks, and the questions and answers between them
    master               puts these together, with the metrics and the expiry of what nobody uses
    http/                the routes, access control and the status page
"""

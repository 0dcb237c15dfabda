"""The master's REST API and status page.

`serve` runs the application that `app` builds. Every request passes `gate`, where `access` checks its token and its
size, on its way to the routes, which are thin callers of `Master`. `bodies` receives large arrays and `results` sends
them. `pages` serves the files in static/.
"""

"""A container's health check: `python -m orthofit.common.health` exits with 0 if this machine's master is serving.

It asks the running master at the address where that listens, whichever flags or variables chose it. ORTHOFIT_PORT
picks one of several masters. If no master's process is in sight, the check tries that port, or 8700, on localhost.

It uses no proxy and tries both schemes. It sends no secret, and does not verify the certificate, which names the
master as others see it.
"""

import contextlib
import http.client
import os
import ssl
import sys

from .listeners import running_masters

_DEFAULT_PORT = 8700
_TIMEOUT_SECONDS = 4


def check(port: int, host: str = "localhost") -> str | None:
    """None if the master on this port is serving, or else the cause."""
    unverified = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    unverified.check_hostname, unverified.verify_mode = False, ssl.CERT_NONE
    causes = []
    # Plain HTTP goes first: a TLS server drops it in silence, whereas a plain server logs a TLS greeting.
    for scheme, connection in (
        ("http", http.client.HTTPConnection(host, port, timeout=_TIMEOUT_SECONDS)),
        ("https", http.client.HTTPSConnection(host, port, timeout=_TIMEOUT_SECONDS, context=unverified)),
    ):
        try:
            with contextlib.closing(connection):
                connection.request("GET", "/healthz")
                status = connection.getresponse().status
            return None if status == 200 else f"error: /healthz on port {port} of {host} answered {status}"
        except (OSError, http.client.HTTPException) as error:
            causes.append(f"{scheme}: {error}")
            if isinstance(error, TimeoutError):
                break
    return f"error: no master answers on port {port} of {host} ({'; '.join(causes)})"


def find_and_check(variable: str) -> str | None:
    """`variable` is the value of ORTHOFIT_PORT, which may be empty."""
    if variable and not (variable.isdecimal() and int(variable) <= 65535):
        return f'error: ORTHOFIT_PORT must be a port\'s number, not "{variable}"'
    port, masters = int(variable or _DEFAULT_PORT), running_masters()
    if on_port := [master for master in masters if master.port == port]:
        return check(port, on_port[0].host)
    if variable:
        # A master that was given the same variable is the one meant, though --port or a 0 has moved it.
        masters = [master for master in masters if master.port_variable == variable]
    if len(masters) > 1:
        ports = ", ".join(str(master.port) for master in masters)
        return f"error: masters listen on the ports {ports}. Choose one with ORTHOFIT_PORT."
    return check(masters[0].port, masters[0].host) if masters else check(port)


if __name__ == "__main__":
    sys.exit(find_and_check(os.environ.get("ORTHOFIT_PORT", "").strip()))

"""Which proxy the environment names for a URL. All our clients use this one reading, never their libraries' own.

Lower-case variables win over upper-case ones. The scheme's own variable, `http_proxy` or `https_proxy`, comes before
`all_proxy`. A proxy's scheme is `http` by default, and may be `https`, `socks5` or `socks5h`. Through an HTTP proxy, a
host on IPv6 must be given by its name.

`no_proxy` has entries between commas or spaces, such as `*`, `example.org` with its subdomains, `10.0.0.5`,
`10.0.0.0/8`, `fd00::/8`, `example.org:8700` or `[fd00::1]:8700`. Names are not resolved, so a range covers only a URL
that holds an address.
"""

import importlib.util
import ipaddress
import os
import re
import urllib.request

import httpx

from .errors import InputError

_DEFAULT_PORTS = {"http": 80, "https": 443}
_HOST_AND_PORT = re.compile(r"(?:\[(?P<bracketed>.+)\]|(?P<plain>[^:]+))(?::(?P<port>[0-9]{1,5}))?")


def parse_url(text: str) -> httpx.URL | None:
    """The URL, or None unless it has a host and a port that a socket could be asked for."""
    try:
        url = httpx.URL(text)
        url.raw_host.decode("ascii").encode("idna")  # as the resolver will, which refuses empty and long labels
        return url if url.host and 0 <= (url.port or 0) <= 65535 else None
    except (httpx.InvalidURL, ValueError):
        return None


def proxy_for(url: httpx.URL) -> httpx.Proxy | None:
    """The proxy for the URL's scheme, or else `all_proxy`. None if there is neither, or `no_proxy` exempts the URL.

    Only the variable that applies is checked. No message quotes its value, which may hold a password.
    """
    settings = {key: value.strip() for key, value in urllib.request.getproxies().items()}
    key = url.scheme if settings.get(url.scheme) else "all"
    value = settings.get(key)
    if not value or any(_exempts(entry, url) for entry in settings.get("no", "").lower().replace(",", " ").split()):
        return None
    # Without variables, the proxy came from the settings of Windows or macOS, which list their own exceptions.
    if not urllib.request.getproxies_environment() and urllib.request.proxy_bypass(url.host):
        return None
    source = next((name for name in (f"{key}_proxy", f"{key.upper()}_PROXY") if os.environ.get(name)), "the proxy")
    way_around = f"add {url.host} to no_proxy"
    proxy = parse_url(value if "://" in value else f"http://{value}")
    if proxy is None or proxy.scheme not in ("http", "https", "socks5", "socks5h") or _has_stray_password(proxy):
        raise InputError(
            f"{source} is not a proxy's URL. It should look like http://proxy:3128 (or https://, or socks5://), "
            f"with any password percent-encoded. Correct it, or {way_around}."
        )
    if proxy.scheme.startswith("socks"):
        if importlib.util.find_spec("socksio") is None:
            raise InputError(f"{source} names a SOCKS proxy. Run `pip install socksio`, or {way_around}.")
    elif ":" in url.host:  # httpcore leaves the brackets out of what it sends to the proxy
        raise InputError(f"{source} cannot be used for an IPv6 address. Give the host by its name, or {way_around}.")
    return httpx.Proxy(proxy)


def _has_stray_password(proxy: httpx.URL) -> bool:
    """Whether a password with an unescaped "/", "?" or "#" was split, and its start taken for the host."""
    return b"@" in proxy.raw_path or "@" in proxy.fragment


def _exempts(entry: str, url: httpx.URL) -> bool:
    """Whether one entry of `no_proxy` covers the URL. Names are not resolved, and a malformed entry covers nothing.

    An entry is "*", an address, a range of addresses, or a domain with its subdomains. It may have a scheme and a port.
    """
    host = entry.removeprefix(f"{url.scheme}://").rstrip("/")
    if parts := _HOST_AND_PORT.fullmatch(host):
        if parts["port"] and int(parts["port"]) != (url.port or _DEFAULT_PORTS[url.scheme]):
            return False
        host = parts["bracketed"] or parts["plain"]
    if host == "*":
        return True
    try:
        address = ipaddress.ip_address(url.host)
    except ValueError:
        names = url.host, url.raw_host.decode("ascii")  # these differ for an international name
        return any(f".{name.rstrip('.')}".endswith(f".{host.strip('*.')}") for name in names)
    try:
        return address in ipaddress.ip_network(host, strict=False)
    except ValueError:
        return False

"""The flags that switch on XCP and the dashboard, the same in every command that runs live."""

from typing import Annotated

import typer

from rt.calibrate.options import ServiceOptions, parse_endpoint, parse_xcp
from rt.core.errors import InputError, located

Xcp = Annotated[
    str | None,
    typer.Option(
        "--xcp",
        metavar="URL",
        help="Serve XCP, and write app.a2l: tcp://HOST:PORT, udp://HOST:PORT "
        "or can://BUS?command=ID&response=ID.",
    ),
]
XcpWrite = Annotated[
    bool,
    typer.Option("--xcp-write", help="Let XCP change parameters beyond loopback, CAN included."),
]
Dashboard = Annotated[bool, typer.Option("--dashboard", help="Serve the dashboard.")]
DashboardAddress = Annotated[
    str | None,
    typer.Option(
        "--dashboard-address",
        metavar="HOST:PORT",
        help="Serve the dashboard here, in place of 127.0.0.1:8750.",
    ),
]


def service_options(
    xcp: str | None, xcp_write: bool, dashboard: bool, dashboard_address: str | None
) -> ServiceOptions:
    if xcp_write and xcp is None:
        raise InputError("--xcp-write needs --xcp")
    with located("--dashboard-address"):
        wanted = dashboard or dashboard_address is not None
        endpoint = parse_endpoint(dashboard_address or "") if wanted else None
    return ServiceOptions(None if xcp is None else parse_xcp(xcp), xcp_write, endpoint)

"""The kinds of device that an app file may have, each as tables `[KIND.NAME]`."""

# A kind's module is imported only if the app has such a table. Buses come first, so that they
# have the first channels and other devices can name them.
DEVICE_KINDS = {
    "bus": "rt.io.bus.device:Bus",
    "instrument": "rt.io.serial.instruments:Instrument",
    "ecu": "rt.io.xcp.device:XcpEcu",
    "obd": "rt.io.obd.device:Obd",
    "j1939": "rt.io.j1939.device:J1939Node",
}

from rt.app.load import load_app
from rt.io.serial.edge_stream import EdgeStreamParser, frame_message
from rt.run.recorded_run import Run


def test_frames_from_a_serial_port_export_on_a_channel_of_their_own(crankloop, tmp_path):
    path = tmp_path / "app.toml"
    path.write_text('step = "5 ms"\n[engine]\ncylinders = 4\n[crank]\nwheel = "60-2"\nport = "x"\n')
    app = load_app(path)
    frames, _ = EdgeStreamParser().feed(frame_message(0x123, b"\xab"), 0)
    run = Run(app, tmp_path / "run", "live", armed=False)
    run.controller.tick(0, frames)
    run.finish(report=False)
    assert crankloop("export", "run", "--out", "teeth.log").status == 0
    assert " crank 123#AB" in (tmp_path / "teeth.log").read_text()

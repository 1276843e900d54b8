from fmgd_torch.paper import demo_one_line


def test_the_demo_learns_and_draws_its_figure(monkeypatch, tmp_path):
    monkeypatch.setattr(demo_one_line, "ROWS", 3000)
    result = demo_one_line.run_demo(tmp_path, epochs=3, replications=1)
    last = {row["method"]: row["val_loss"] for row in result.rows}
    assert list(last) == ["fmgd", "sfmgd", "smgd"]
    assert max(last.values()) < 0.5  # The response has variance 1.
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")

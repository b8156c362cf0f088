import pytest


@pytest.mark.slow
@pytest.mark.parametrize("time", ["discrete", "continuous"])
@pytest.mark.parametrize(("threshold", "is_warned"), [(9, True), (3, False)])
def test_the_warning_stands_beside_a_logs_verdict(printed, here, no_report, time, threshold, is_warned):
    (here / "log.csv").write_text("episode,t,x\n0,0,1\n0,1,2\n1,0,1\n1,1,2\n1,2,4\n")
    output = printed(
        "score", "traces=log.csv", f"formula=G(x > {threshold} -> x < 5)", f"time={time}", "tracking=false"
    )
    assert ("premise never did" in output) == is_warned

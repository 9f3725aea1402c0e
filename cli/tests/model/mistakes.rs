//! What goes wrong is explained, with the right exit code.

use super::support::{assert_fails, command};

#[test]
fn a_bad_notation_exits_with_2() {
    let notations = [
        ("M/M", "Kendall's notation"),
        ("erlnag", "or a command"),
        ("X/M/1", "`X` is not a law"),
        ("M/Ek/1", "number of stages"),
        ("M/E0/1", "not a law"),
        ("M/M/0", "at least 1"),
        ("M/M/1.5", "number of workers"),
        ("M/M/8/4", "cannot be below"),
        ("M/M/inf/4", "cannot be below"),
        ("M/M/1/99999999999999999999", "whole number up to"),
        ("M/M/1/2/3/SJF", "FIFO, LIFO, SIRO or PS"),
        ("M/M/1/5/99000000", "`population`"),
        ("M/G/1", "needs --service-scv"),
        ("M/D/1 --service-scv 2", "write G"),
        ("H2/M/1 --arrival-scv 0.5", "at least 1"),
        ("G/M/1 --arrival-scv NaN", "--arrival-scv is NaN"),
        ("G/M/1 --arrival-scv -1", "--arrival-scv is -1"),
    ];
    for (notation, cause) in notations {
        let line = format!("{notation} --arrival-rate 1 --service-rate 2");
        assert_fails(&mut command(&line), 2, cause);
    }
}

#[test]
fn bad_flags_exit_with_2() {
    let lines = [
        ("", "Usage"),
        ("M/M/1 --service-rate 2", "--arrival-rate"),
        ("M/M/1 --arrival-rate 1", "--service-time or --service-rate"),
        ("M/M/1 --arrival-rate 1 --service-rate 2 --service-time 1s", "cannot be used with"),
        ("M/M/1 --arrival-rate 0 --service-rate 2", "above zero"),
        ("M/M/1 --arrival-rate -1 --service-rate 2", "negative"),
        ("M/M/1 --arrival-rate NaN --service-rate 2", "expected a rate"),
        ("M/M/1 --arrival-rate 1 --service-time 200", "needs a unit"),
        ("M/M/inf --arrival-rate 1e12 --service-rate 1", "busy workers"),
        ("--arrival-rate 1 little --inside 1 --throughput 1", "name goes first"),
        ("little --inside 1", "exactly two"),
        ("erlang --workers 0 --offered-load 1", "`workers` is 0"),
        ("pooling M/M/inf --arrival-rate 1 --service-rate 2", "finite number"),
        ("priority --class 1", "as in 6.4,50ms"),
        ("network --users 1 --station a,1s,3", "visits=X"),
        ("network --users 1 --station a,1s --station a,2s", "two stations"),
        ("network --users 2000000 --station a,1s", "from 1 to 1000000"),
        ("markov --matrix '1 0; 0.5 x'", "row 2, column 2"),
        ("markov --matrix '1,,0; 0,1'", "row 1, column 2"),
        ("markov --matrix '1 0; 0.5 0.4'", "from state 1"),
        ("markov --matrix 1 --from 1 --at 1", "states are 0 to 0"),
        ("backlog --inside 9 --capacity 2 --arrival-rate 1 --service-rate 2", "at most 3"),
        ("usl --measured 1=5,2=9", "at least 3"),
    ];
    for (line, cause) in lines {
        assert_fails(&mut command(line), 2, cause);
    }
}

#[test]
fn an_unstable_system_exits_with_1() {
    let lines = [
        ("M/M/8 --arrival-rate 40 --service-time 200ms", "unstable"),
        ("M/M/1/LIFO --arrival-rate 3 --service-rate 2", "150.0%"),
        ("priority --class 1,1s --class 1,1s", "unstable"),
        ("approximations --workers 1 --arrival-rate 49 --service-rate 49", "unstable"),
        ("network --arrival-rate 2 --station api,1ms --station db,1s", "bottleneck is db"),
    ];
    for (line, cause) in lines {
        assert_fails(&mut command(line), 1, cause);
    }
}

#[test]
fn a_bad_file_exits_with_1() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("chain.csv");
    assert_fails(command("markov").arg(&path), 1, "cannot read");
    for (text, cause) in [("1,0\n\n0,5;0,5\n", "line 3, column 2"), ("1,0\n", "number of entries")]
    {
        std::fs::write(&path, text).unwrap();
        assert_fails(command("markov").arg(&path), 1, cause);
    }
    let line = "little --inside 1 --throughput 1 --report";
    assert_fails(command(line).arg(folder.path().join("no/page.html")), 1, "cannot write");
}

//! Scenario files: sound, malformed, and with text that must stay text.

use super::*;

#[test]
fn a_fault_is_given_with_its_line_and_field() {
    let faults = [
        ("workers = 2", "workers = 0", "line 2, field `workers`"),
        ("workers = 2", "wrokers = 2", "line 2, field `wrokers`"),
        ("capacity = 4", "capacity = -1", "line 3, field `capacity`"),
        ("capacity = 4", "capacity = ", "line 3, field `capacity`"),
        ("capacity = 4", "", "field `capacity`: missing"),
        ("\"400ms\"", "400", "line 4, field `target`"),
        ("target = \"400ms\"", "max_tenants = 3", "line 4, field `max_tenants`"),
        ("target = \"400ms\"", "format = 2", "line 4, field `format`"),
        ("items = 100", "items = 1.5", "line 7, field `phase[1].items`"),
        ("\"25ms\"", "\"25\"", "line 8, field `phase[1].arrival.mean`"),
        ("\"100ms\"", "\"100ms\", cv = 1", "line 9, field `phase[1].service.cv`"),
        ("constant\", mean = \"100ms\"", "lognormal\", mean = \"1s\", cv = nan", "service.cv`"),
        (
            "constant\", mean = \"25",
            "pareto\", mean = \"25",
            "line 8, field `phase[1].arrival.law`",
        ),
        ("target = \"400ms\"", "repeat = 1000001", "line 4, field `repeat`: more than"),
        ("\"100ms\"", "\"9000h\"", "more than 100 years"),
    ];
    for (sound, faulty, cause) in faults {
        let folder = folder_with("a.toml", SCENARIO.replace(sound, faulty));
        assert_fails(&run_in(&folder, "simulate a.toml --policy block"), 1, cause);
    }
}

#[test]
fn a_file_reads_the_same_however_it_was_saved() {
    let figures = |name: &str, content: Vec<u8>| {
        let folder = folder_with(name, content);
        let mut run = json_in(&folder, &format!("simulate {name} --policy reject"));
        run["scenario"].take();
        run
    };
    let plain = figures("a.toml", SCENARIO.into());
    let windows = format!("\u{feff}{}", SCENARIO.replace('\n', "\r\n"));
    let wide = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(figures("a.toml", wide), plain);
    assert_eq!(figures("A.TOML", windows.into()), plain);
    let pasted = format!("```toml\n{SCENARIO}```\n").replace(" =", "\u{a0}=").replace('\n', "\r");
    assert_eq!(figures("a.toml", pasted.into()), plain);
    assert_eq!(figures("a.toml", SCENARIO.replace("= 100", "= \"100\"").into()), plain);
    assert_eq!(figures("a.toml.txt", SCENARIO.into()), plain);
}

#[test]
fn names_stay_text() {
    let name = "=<img>&.toml";
    let about = r"<script>alert(1)</script>\u001b[2J";
    let folder = folder_with(name, SCENARIO.replace("Twice too much", about));
    for command in ["simulate", "compare --report r.html --runs 2"] {
        let line = format!("{command} {name} --policy shed");
        let table = stdout_in(&folder, &line);
        assert!(table.contains(r"</script>\u{1b}[2J") && !table.contains('\u{1b}'), "{table}");
        let csv = stdout_in(&folder, &format!("{line} --format csv"));
        assert!(csv.lines().nth(1).unwrap().starts_with("'=<img>&.toml,"), "{csv}");
    }
    let page = std::fs::read_to_string(folder.path().join("r.html")).unwrap();
    assert!(page.contains("&lt;script&gt;") && page.contains("=&lt;img&gt;&amp;.toml"));
    assert!(!page.contains("<script") && !page.contains("<img") && !page.contains('\u{1b}'));
}

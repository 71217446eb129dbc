//! Named coordinates of the state, in formulas and in every table.

use super::{Folder, assert_fails, text};

const TREND: &str = "[model]\nstate = ['level', 'slope']\ninitial = 'normal([1100, 0], [200, 5])'\n\
    transition = 'normal([level + slope, x[1]], [30, 1])'\nobservation = 'normal(level, 120)'\n";

fn parts(table: &str) -> (&str, &str) {
    table.split_once('\n').unwrap()
}

#[test]
fn names_head_the_columns_and_change_no_number() {
    let folder = Folder::new();
    folder.write("named.toml", TREND);
    let numbered = TREND.replace("['level', 'slope']", "2").replace("level", "x[0]").replace("slope", "x[1]");
    folder.write("numbered.toml", numbered);
    let line = "filter MODEL nile.csv --method kalman --smooth --forecast 2 --plot states.svg";
    for line in [line, "filter MODEL nile.csv --method smc -n 64 --paths 2", "simulate MODEL --steps 5"] {
        let [numbered, named] =
            ["numbered.toml", "named.toml"].map(|model| folder.succeed(&line.replace("MODEL", model)));
        assert_eq!(parts(&named).0, parts(&numbered).0.replace("x0", "level").replace("x1", "slope"));
        assert_eq!(parts(&named).1, parts(&numbered).1);
    }
    assert!(text(&folder.read("states.svg")).contains("State slope"));
    let data = std::fs::File::open(folder.0.path().join("nile.csv")).unwrap();
    let streamed = folder.command("filter named.toml - --method kalman").stdin(data).output().unwrap();
    assert_eq!(text(&streamed.stdout), folder.succeed("filter named.toml nile.csv --method kalman"));
}

#[test]
fn labels_choose_and_describe_the_plot_s_states_and_change_no_table() {
    let folder = Folder::new();
    let table = |labels: &str| {
        folder.write("trend.toml", format!("{TREND}labels = {labels}"));
        folder.run("filter trend.toml nile.csv --method kalman --plot states.svg")
    };
    let (plain, labelled) = (table("[]"), table("['', 'rise a year']"));
    assert!(plain.status.success() && plain.stdout == labelled.stdout);
    let plot = text(&folder.read("states.svg"));
    for words in
        ["State slope: rise a year", "1 of 2 state coordinates", "Residuals of volume: autocorrelation"]
    {
        assert!(plot.contains(words), "{words}");
    }
    assert!(!plot.contains("State level"));
    for (labels, cause) in
        [("['a', 'b', 'c']", "3 labels, and the state's size is 2"), ("[1]", "text in quotes")]
    {
        let refused = table(labels);
        assert!(!refused.status.success() && text(&refused.stderr).contains(cause), "{labels}");
    }
}

#[test]
fn a_simulation_is_read_back_without_its_states() {
    let folder = Folder::new();
    let mut bounds = Vec::new();
    for (data, header) in
        [("", "step,level,slope,y0"), ("[data]\nobserved = ['level']", "step,state_level,slope,level")]
    {
        folder.write("named.toml", format!("{TREND}{data}"));
        folder.succeed("simulate named.toml --steps 20 -o simulated.csv");
        assert_eq!(parts(&text(&folder.read("simulated.csv"))).0, header);
        bounds.push(folder.json("bound named.toml simulated.csv --method kalman")["bound"].as_f64().unwrap());
    }
    assert_eq!(bounds[0], bounds[1]);
}

#[test]
fn names_that_clash_are_refused() {
    let folder = Folder::new();
    for (names, rest, words) in [
        ("'level', 'slope', 'level'", "", "it is already a coordinate of the state"),
        ("'level', 'slope'", "[params]\nslope = 1", "it is already a coordinate of the state"),
        ("'level', 'slope', 'y'", "", "reserved"),
        ("'level', 'slope', 'step'", "", "the output has a column"),
        ("'level', 'slope', 'y0'", "", "predicted observation"),
        ("'level', 'slope', 'level_smooth'", "", "the smoothed `level`"),
        ("'levl', 'slope'", "", "did you mean `levl`"),
        ("'level', 2", "", "a list of names"),
    ] {
        folder.write("named.toml", TREND.replace("'level', 'slope'", names) + rest);
        assert_fails(&folder.run("bound named.toml nile.csv"), 1, &[words, "named.toml:"]);
    }
}

//! Runs the commands that the manual shows, and follows its links.
//!
//! After its language, a fenced block may have a label: the name of the file that it shows, or
//! `output` for lines that the command before it prints.

#![cfg(feature = "cli")]

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");

struct Block {
    language: String,
    label: String,
    text: String,
}

fn read(path: &Path) -> String {
    let text = fs::read_to_string(path).unwrap_or_else(|error| panic!("{}: {error}", path.display()));
    text.replace("\r\n", "\n")
}

/// A page's text outside its fenced blocks, and those blocks.
fn parse(page: &Path) -> (String, Vec<Block>) {
    let (mut prose, mut blocks) = (String::new(), Vec::new());
    for (position, part) in read(page).split("\n```").enumerate() {
        if position % 2 == 0 {
            prose += part;
        } else {
            let (heading, text) = part.split_once('\n').expect("a block has lines");
            let (language, label) = heading.split_once(' ').unwrap_or((heading, ""));
            blocks.push(Block { language: language.into(), label: label.into(), text: format!("{text}\n") });
        }
    }
    (prose, blocks)
}

fn entries(folder: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path())
}

fn copy_folder(from: &Path, to: &Path) {
    fs::create_dir(to).unwrap();
    for path in entries(from) {
        let copy = to.join(path.file_name().unwrap());
        if path.is_dir() {
            copy_folder(&path, &copy);
        } else {
            fs::copy(&path, copy).unwrap();
        }
    }
}

/// The arguments of a line of shell, if it starts `vmpf`.
fn arguments_of(line: &str) -> Option<Vec<&str>> {
    let rest = line.strip_prefix("vmpf ").or_else(|| line.strip_prefix("cargo run --release -- "))?;
    let command = rest.split(" #").next()?;
    assert!(!command.contains(['\'', '"', '|', '>', '\\', '$']), "`{line}` needs a real shell");
    Some(command.split_whitespace().collect())
}

/// Returns the standard output of a command that must succeed and write the files that it names.
fn run(folder: &Path, arguments: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO_BIN_EXE_vmpf"));
    let (arguments, input) = match arguments {
        [before @ .., "<", file] => (before, fs::File::open(folder.join(file)).unwrap().into()),
        _ => (arguments, Stdio::null()),
    };
    let output = command.args(arguments).current_dir(folder).stdin(input).output().unwrap();
    let line = arguments.join(" ");
    assert!(output.status.success(), "vmpf {line}: {}", String::from_utf8_lossy(&output.stderr));
    let promised = arguments.windows(2).flat_map(|pair| match *pair {
        ["-o" | "--plot" | "--history" | "--paths-output", file] => vec![file.to_owned()],
        ["init", name] => vec![format!("{name}.toml"), format!("{name}.csv")],
        _ => Vec::new(),
    });
    for file in promised {
        let bytes = fs::read(folder.join(&file)).unwrap_or_default();
        assert!(!bytes.is_empty(), "vmpf {line} wrote no {file}");
        assert_eq!(bytes.starts_with(b"\x89PNG"), file.ends_with(".png"), "{file}");
    }
    String::from_utf8(output.stdout).unwrap()
}

/// Words and whole numbers must be equal. Other numbers are Monte Carlo estimates, which another
/// processor's rounding can redraw. The likelihoods shown have standard errors near 0.1, and so get 0.5;
/// the fitted values move by up to 0.5% between seeds, and get 2%; and a standard error from 8 replicates
/// gets a factor of 3. In a row of a fit's table, a number may move by a third of the row's standard error.
fn is_like(shown: &str, printed: &str) -> bool {
    let [shown, printed] = [shown, printed].map(|line| line.split_whitespace().collect::<Vec<_>>());
    let is_likelihood = matches!(shown.first(), Some(&("bound" | "log-likelihood")));
    let error = if let [_, _, error, _, "to", _] = shown[..] { error.parse::<f64>().ok() } else { None };
    let agree = |at: usize| match (shown[at].parse::<f64>(), printed[at].parse::<f64>()) {
        (Ok(a), Ok(b)) if at > 0 && shown[at - 1] == "±" => a <= 3.0 * b && b <= 3.0 * a,
        (Ok(a), Ok(b)) if let Some(error) = error => (a - b).abs() <= error / if at == 2 { 7.0 } else { 3.0 },
        (Ok(a), Ok(b)) if is_likelihood => (a - b).abs() <= 0.5,
        (Ok(a), Ok(b)) if shown[at].contains('.') => (a - b).abs() <= 0.02 * a.abs(),
        _ => shown[at] == printed[at],
    };
    shown.len() == printed.len() && (0..shown.len()).all(agree)
}

#[test]
fn a_shown_line_is_unlike_one_with_a_wrong_number() {
    for (shown, redrawn, wrong) in [
        ("sigma 0.221706", "sigma 0.223544", "sigma 0.23"),
        ("sigma 0.221706", "sigma 0.221706", "sigma NaN"),
        ("bound -638.86 ± 0.08", "bound -638.7 ± 0.11", "bound -639.5 ± 0.08"),
        ("bound -638.86 ± 0.08", "bound -638.86 ± 0.05", "bound -638.86 ± 0.00"),
        ("q 38.1 16.7 16.2 to 89.8", "q 39.0 16.1 16.9 to 88.1", "q 38.1 20.0 16.2 to 89.8"),
        ("steps 100", "steps  100", "steps 101"),
    ] {
        assert!(is_like(shown, redrawn) && !is_like(shown, wrong), "{shown}");
    }
}

/// Does what a reader of the page would, from top to bottom.
fn follow(page: &str) {
    let (root, temporary) = (Path::new(ROOT), tempfile::tempdir().unwrap());
    let folder = temporary.path();
    for name in ["models", "data"] {
        copy_folder(&root.join(name), &folder.join(name));
    }
    let (mut unused, mut printed, mut commands) = (Vec::new(), String::new(), 0);
    let blocks = parse(&root.join(page)).1;
    for Block { language, label, text } in &blocks {
        match (language.as_str(), label.as_str()) {
            ("sh", _) => {
                for arguments in text.lines().filter_map(arguments_of) {
                    printed = run(folder, &arguments);
                    unused.retain(|file| !arguments.contains(file));
                    commands += 1;
                }
            }
            (_, "output") => {
                for shown in text.lines().filter(|line| !line.is_empty()) {
                    let is_printed = printed.lines().any(|line| is_like(shown, line));
                    assert!(is_printed, "{page} shows `{shown}`, but the command printed:\n{printed}");
                }
            }
            (_, "") => assert!(!text.contains("[model]"), "{page} has a model with no file name:\n{text}"),
            (_, file) => {
                let path = folder.join(file);
                if path.exists() {
                    assert_eq!(*text, read(&path), "{page} does not show {file} as it is");
                }
                fs::write(path, text).unwrap();
                unused.push(file);
            }
        }
    }
    assert!(commands > 0, "{page} has no commands");
    assert!(unused.is_empty(), "no command in {page} uses {unused:?}");
}

#[test]
fn the_readme_works_as_written() {
    follow("README.md");
}

#[test]
fn the_tutorial_works_as_written() {
    follow("docs/tutorial.md");
}

#[test]
fn the_page_on_fitting_works_as_written() {
    follow("docs/fitting.md");
}

#[test]
fn the_page_on_sampling_works_as_written() {
    follow("docs/sampling.md");
}

#[test]
fn the_model_reference_works_as_written() {
    follow("docs/model-file.md");
}

#[test]
fn the_pages_on_simulators_work_as_written() {
    follow("docs/simulators.md");
    follow("docs/pomp.md");
}

#[test]
fn the_kalman_page_works_as_written() {
    follow("docs/kalman.md");
}

#[test]
fn the_reference_pages_work_as_written() {
    for page in ["cli", "methods", "lattice", "checkpoints", "library"] {
        follow(&format!("docs/{page}.md"));
    }
}

#[test]
fn the_readme_shows_the_nile_model_as_it_is() {
    let root = Path::new(ROOT);
    let shown = parse(&root.join("README.md")).1.into_iter().find(|block| block.language == "toml");
    assert_eq!(shown.unwrap().text, read(&root.join("models/nile.toml")));
}

/// The anchors that GitHub gives to a page's headings.
fn anchors(page: &Path) -> Vec<String> {
    let anchor = |heading: &str| {
        let words = heading.trim_start_matches('#').trim().to_lowercase().replace(' ', "-");
        words.chars().filter(|&c| c.is_alphanumeric() || c == '-' || c == '_').collect()
    };
    parse(page).0.lines().filter(|line| line.starts_with('#')).map(anchor).collect()
}

#[test]
fn relative_links_resolve() {
    let root = Path::new(ROOT);
    let docs = entries(&root.join("docs")).filter(|path| path.extension().is_some_and(|end| end == "md"));
    let (mut links, mut broken) = (0, Vec::new());
    for page in docs.chain(["README.md", "data/README.md"].map(|name| root.join(name))) {
        let prose = parse(&page).0;
        let targets = prose.split("](").skip(1).filter_map(|rest| rest.split(')').next());
        for target in targets.filter(|target| !target.contains("://")) {
            let (file, anchor) = target.split_once('#').unwrap_or((target, ""));
            let path = if file.is_empty() { page.clone() } else { page.parent().unwrap().join(file) };
            if !(path.exists() && (anchor.is_empty() || anchors(&path).iter().any(|known| known == anchor))) {
                broken.push(format!("{}: {target}", page.display()));
            }
            links += 1;
        }
    }
    assert!(links > 0 && broken.is_empty(), "of {links} links, these lead nowhere: {broken:#?}");
}

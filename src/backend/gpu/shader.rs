//! The shader files, and the small preprocessor that specialises them.
//!
//! Constants become WGSL `const`s. `#if NAME`, `#else` and `#endif` test one for 0, or a counter `{k}`;
//! `#for k in NAME` and `#endfor` repeat lines with `{k}` replaced, and with `of {g}` count through
//! block g of that length; `#include "file"` and `#splice NAME` insert text.

macro_rules! files {
    ($($name:literal),+ $(,)?) => { &[$(($name, include_str!(concat!("../../../shaders/", $name)))),+] };
}

pub(super) const FILES: &[(&str, &str)] = files![
    "average.wgsl",
    "band.wgsl",
    "draw.wgsl",
    "gather.wgsl",
    "linear.wgsl",
    "map.wgsl",
    "merge.wgsl",
    "noise.wgsl",
    "pack.wgsl",
    "pair.wgsl",
    "pair_back.wgsl",
    "pair_wide.wgsl",
    "reach.wgsl",
    "renormalise.wgsl",
    "row_sums.wgsl",
    "scatter.wgsl",
    "stamp.wgsl",
    "total.wgsl",
    "shared/functions.wgsl",
    "shared/job.wgsl",
    "shared/math.wgsl",
    "shared/pairs.wgsl",
    "shared/random.wgsl",
    "shared/samplers.wgsl",
    "shared/scores.wgsl",
    "shared/team.wgsl",
];

/// One variant of a kernel.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub(super) struct Shader {
    pub(super) file: &'static str,
    constants: Vec<(&'static str, usize)>,
    splices: Vec<(&'static str, String)>,
}

fn lines_of(file: &str) -> Vec<&'static str> {
    FILES
        .iter()
        .find(|(name, _)| *name == file)
        .expect("shaders include only listed files")
        .1
        .lines()
        .collect()
}

/// The lines of the block that `lines` starts within, its `#else` part, and what follows its end.
fn split_block<'l, 's>(lines: &'l [&'s str]) -> [&'l [&'s str]; 3] {
    let (mut depth, mut otherwise) = (0, None);
    for (at, line) in lines.iter().enumerate() {
        match line.split_whitespace().next() {
            Some("#if" | "#for") => depth += 1,
            Some("#else") if depth == 0 => otherwise = Some(at),
            Some("#endif" | "#endfor") if depth == 0 => {
                return [
                    &lines[..otherwise.unwrap_or(at)],
                    &lines[otherwise.map_or(at, |line| line + 1)..at],
                    &lines[at + 1..],
                ];
            }
            Some("#endif" | "#endfor") => depth -= 1,
            _ => {}
        }
    }
    unreachable!("every block of a shader is closed")
}

impl Shader {
    pub(super) fn new(file: &'static str, threads: usize, constants: &[(&'static str, usize)]) -> Self {
        Self { file, constants: [&[("THREADS", threads)], constants].concat(), splices: Vec::new() }
    }

    pub(super) fn splice(mut self, name: &'static str, text: String) -> Self {
        self.splices.push((name, text));
        self
    }

    pub(super) fn constant(&self, name: &str) -> usize {
        self.constants.iter().find(|(known, _)| *known == name).expect("shaders name only given constants").1
    }

    pub(super) fn has(&self, name: &str) -> bool {
        self.constants.iter().any(|&(known, value)| known == name && value > 0)
    }

    pub(super) fn source(&self) -> String {
        let mut text: String =
            self.constants.iter().map(|(name, value)| format!("const {name} = {value}u;\n")).collect();
        self.expand(&lines_of(self.file), &mut Vec::new(), &mut text);
        text
    }

    fn expand(&self, mut lines: &[&str], counters: &mut Vec<(String, usize)>, out: &mut String) {
        while let [line, rest @ ..] = lines {
            lines = rest;
            match line.split_whitespace().collect::<Vec<_>>()[..] {
                ["#include", file] => self.expand(&lines_of(file.trim_matches('"')), counters, out),
                ["#splice", name] => out.extend(
                    self.splices.iter().filter(|(known, _)| *known == name).map(|(_, text)| text.as_str()),
                ),
                ["#if", name] => {
                    let [body, otherwise, after] = split_block(rest);
                    let counter = counters.iter().find(|(mark, _)| mark == name);
                    let value = counter.map_or_else(|| self.constant(name), |&(_, value)| value);
                    self.expand(if value == 0 { otherwise } else { body }, counters, out);
                    lines = after;
                }
                ["#for", counter, "in", name] | ["#for", counter, "in", name, "of", _] => {
                    let outer = counters.iter().find(|(mark, _)| line.ends_with(&format!("of {mark}")));
                    let first = outer.map_or(0, |(_, outer)| outer * self.constant(name));
                    let [body, _, after] = split_block(rest);
                    for value in first..first + self.constant(name) {
                        counters.push((format!("{{{counter}}}"), value));
                        self.expand(body, counters, out);
                        counters.pop();
                    }
                    lines = after;
                }
                _ => {
                    out.push_str(&counters.iter().fold((*line).to_owned(), |line, (mark, value)| {
                        line.replace(mark, &value.to_string())
                    }));
                    out.push('\n');
                }
            }
        }
    }
}

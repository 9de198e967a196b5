//! freshd's jq worker and real jq, side by side. There are too many programs to give each an entry.

use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};

use serde_json::{Value, json};

use crate::support::{Project, repository};

/// How many the worker reads before each input, from `$status` to `$item`.
const VARIABLES: usize = 6;

/// A program that answers each request with a line.
struct Process {
    child: Child,
    answers: BufReader<ChildStdout>,
}

pub struct Freshd(Process);

pub struct Jq(Process);

/// Counts how programs fare. An error is compared by its place among the outputs, and not by its words.
pub struct Comparison {
    pub jq: Jq,
    freshd: Freshd,
    pub programs: usize,
    /// Pairs of a program and an input, and those among them for which jq gave a value and no error.
    runs: usize,
    pub values: usize,
    /// Programs that jq does not compile, or that crash it.
    pub unanswered: Vec<String>,
    /// Programs that freshd fails whatever `try` they are in.
    pub refused: Vec<String>,
    wrong: Vec<String>,
}

impl Process {
    fn start(command: &mut Command) -> Self {
        let command =
            command.env("TZ", "EST5EDT,M3.2.0,M11.1.0").stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().expect("run tests/peers/install");
        Self { answers: BufReader::new(child.stdout.take().unwrap()), child }
    }

    fn ask(&mut self, request: &str) -> String {
        writeln!(self.child.stdin.as_ref().unwrap(), "{request}").unwrap();
        let mut answer = String::new();
        self.answers.read_line(&mut answer).unwrap();
        answer
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.child.kill().ok();
        self.child.wait().ok();
    }
}

impl Freshd {
    pub fn start() -> Self {
        let mut worker = Command::new(Project::binary());
        Self(Process::start(worker.arg("--freshd-jq-worker").env("MIMALLOC_ARENA_RESERVE", "32MiB")))
    }

    pub fn run(&mut self, program: &str, input: &str) -> Result<Value, String> {
        let variables = "null\n".repeat(VARIABLES);
        let answer = self.0.ask(&format!("{}\n{variables}{input}", json!({ "program": program })));
        assert!(!answer.is_empty(), "the worker died of {program}");
        answer.strip_prefix('=').map(|json| serde_json::from_str(json).unwrap()).ok_or(answer)
    }
}

impl Jq {
    pub fn start() -> Self {
        let mut python = Command::new(repository("target/peers/venv/bin/python"));
        Self(Process::start(python.arg(repository("tests/peers/queries/oracle.py"))))
    }

    /// The first output.
    pub fn run(&mut self, program: &str, input: &str) -> Option<Value> {
        let answer = self.0.ask(&json!([program, input]).to_string());
        if answer.is_empty() {
            *self = Self::start();
        }
        serde_json::from_str(&answer).ok().filter(|output: &Value| !output.is_null())
    }
}

impl Comparison {
    pub fn start() -> Self {
        let (mut jq, freshd) = (Jq::start(), Freshd::start());
        assert_eq!(jq.run("[skip(1; 1, 2)]", "null"), Some(json!([2])), "jq 1.8 is missing");
        let (programs, runs, values, unanswered, refused, wrong) = Default::default();
        Self { jq, freshd, programs, runs, values, unanswered, refused, wrong }
    }

    /// Outputs are compared as text, so digits and key order count.
    pub fn run(&mut self, program: &str, inputs: &[&str]) {
        self.programs += 1;
        let wrapped = format!("map([limit(500; try (({program}\n) | tojson) catch 0)])");
        let all = format!("[{}]", inputs.join(","));
        let Some(expected) = self.jq.run(&wrapped, &all) else { return self.unanswered.push(program.into()) };
        let found = match self.freshd.run(&wrapped, &all) {
            Ok(found) => found,
            Err(cause) => return self.refused.push(format!("{program}\n  {cause}")),
        };
        self.runs += inputs.len();
        let is_value =
            |outputs: &&Value| outputs[0].is_string() && !outputs.as_array().unwrap().contains(&json!(0));
        self.values += expected.as_array().unwrap().iter().filter(is_value).count();
        if let Some(at) = (0..inputs.len()).find(|&at| expected[at] != found[at]) {
            let (input, expected, found) = (inputs[at], expected[at].to_string(), found[at].to_string());
            self.wrong.push(format!(
                "{program}\n  input  {input:.200}\n  jq     {expected:.400}\n  freshd {found:.400}"
            ));
        }
    }

    pub fn assert_none_wrong(&self) {
        let Self { programs, runs, values, unanswered, refused, wrong, .. } = self;
        println!(
            "{programs} programs, {runs} runs, {values} with a value; {} wrong, {} refused, {} that jq cannot run",
            wrong.len(),
            refused.len(),
            unanswered.len()
        );
        assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    }

    pub fn assert_all_agree(&self) {
        self.assert_none_wrong();
        assert!(self.refused.is_empty(), "{}", self.refused.join("\n"));
        assert!(self.unanswered.is_empty(), "jq cannot run {:#?}", self.unanswered);
    }
}

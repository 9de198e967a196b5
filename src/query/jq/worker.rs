//! The process in which jq programs run.

use std::collections::HashMap;
use std::io::{self, BufRead, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use bytes::Bytes;
use jaq_core::{Ctx, Exn, Vars};
use rustix::process::{Resource, Rlimit, setrlimit};

use super::builtins::Data;
use super::compile::{Filter, compile};
use super::value::{Spelling, Value};
use super::{ERROR, JobHead, JqJob, OUTPUT, STACK, VARIABLES};

pub(super) const ARGUMENT: &str = "--freshd-jq-worker";
/// Whether this program turns into a worker when it is given [`ARGUMENT`].
pub(super) static CAN_SERVE: AtomicBool = AtomicBool::new(false);

const MAX_MEMORY: u64 = 1 << 30;
const MAX_PROGRAMS: usize = 256;
const CHUNK_BYTES: usize = 64 << 10;
const MAX_WAITING_CHUNKS: usize = 4;

/// Lets a program that embeds freshd serve as its own jq worker. Call it first in `main`.
///
/// It returns at once, except in a worker. Without this call, jq needs `freshd` on the `PATH`.
pub fn serve_jq_if_asked() {
    CAN_SERVE.store(true, Relaxed);
    if std::env::args_os().nth(1).is_some_and(|argument| argument == ARGUMENT) {
        std::process::exit(i32::from(serve().is_err()));
    }
}

fn serve() -> io::Result<()> {
    // Best effort: a lower limit may already be in force.
    let limit = |bytes| Rlimit { current: Some(bytes), maximum: Some(bytes) };
    setrlimit(Resource::Data, limit(MAX_MEMORY + STACK as u64)).ok();
    setrlimit(Resource::Core, limit(0)).ok();
    rustix::process::nice(10).ok();

    let (sender, chunks) = mpsc::sync_channel::<Vec<u8>>(MAX_WAITING_CHUNKS);
    std::thread::Builder::new().stack_size(STACK).spawn(move || {
        let answered = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            answer_jobs(chunks.into_iter().flatten())
        }));
        std::process::exit(i32::from(!matches!(answered, Ok(Ok(())))));
    })?;
    // This thread only reads, so it notices that the daemon has gone even while a program loops.
    let mut input = io::BufReader::with_capacity(CHUNK_BYTES, io::stdin().lock());
    loop {
        let chunk = input.fill_buf()?.to_vec();
        input.consume(chunk.len());
        if chunk.is_empty() || sender.send(chunk).is_err() {
            return Ok(());
        }
    }
}

/// For unit tests only, as nothing limits the program's time or memory.
pub(super) fn run_in_this_process(job: &JqJob<'_>) -> Result<Bytes, String> {
    let lines = job.variables.0.iter().map(|json| &json[..]).chain([job.input]);
    let values = lines.map(|json| read_value(&mut json.iter().copied())).collect::<Result<_, _>>()?;
    let mut json = Vec::new();
    let output = run(job.program.0.clone(), values, &mut HashMap::new())?;
    output.write(&mut json, Spelling::Original).map_err(|error| error.to_string())?;
    Ok(json.into())
}

fn answer_jobs(mut input: impl Iterator<Item = u8>) -> io::Result<()> {
    let mut programs = HashMap::new();
    loop {
        let JobHead { program } = serde_json::from_slice(&Vec::from_iter(line(&mut input)))?;
        // Every line is read even after a bad one, so that the next job starts at its own first line.
        let values: Vec<_> = (0..=VARIABLES.len()).map(|_| read_value(&mut input)).collect();
        let values = values.into_iter().collect::<Result<_, _>>();
        answer(values.and_then(|values| run(program, values, &mut programs)))?;
    }
}

fn line(input: &mut impl Iterator<Item = u8>) -> impl Iterator<Item = u8> {
    input.take_while(|&byte| byte != b'\n')
}

/// Parses a line as it arrives, so that the worker never holds a large input as text too.
fn read_value(input: &mut impl Iterator<Item = u8>) -> Result<Value, String> {
    let mut line = line(input);
    let value = Value::parse_stream(&mut line);
    line.last();
    value.map_err(|error| error.to_string())
}

fn answer(result: Result<Value, String>) -> io::Result<()> {
    let mut out = io::BufWriter::new(io::stdout().lock());
    match result {
        Ok(value) => {
            out.write_all(&[OUTPUT])?;
            value.write(&mut out, Spelling::Original)?;
        }
        Err(message) => {
            out.write_all(&[ERROR])?;
            out.write_all(message.replace('\n', " ").as_bytes())?;
        }
    }
    out.write_all(b"\n")?;
    out.flush()
}

/// `variables` has a value for each of [`VARIABLES`], and then the input.
fn run(
    program: Arc<str>,
    mut variables: Vec<Value>,
    programs: &mut HashMap<Arc<str>, Filter>,
) -> Result<Value, String> {
    let input = variables.pop().unwrap_or_default();

    if programs.len() >= MAX_PROGRAMS {
        programs.clear();
    }
    if !programs.contains_key(&program) {
        programs.insert(program.clone(), compile(&program).map_err(|mistake| mistake.into_fault().cause)?);
    }
    let filter = &programs[&program];
    let context = Ctx::<Data>::new(&filter.lut, Vars::new(variables));
    let outputs = filter.id.run((context, input)).map_while(|output| match output.map_err(Exn::get_err) {
        Ok(value) => Some(Ok(value)),
        Err(Ok(error)) => Some(Err(format!("failed: {error}"))),
        // A plain `halt` only ends the outputs.
        Err(Err(halt)) => (!matches!(halt.get_halt(), Ok(0))).then(|| Err("halted".to_owned())),
    });
    let mut outputs = outputs.fuse();
    match (outputs.next().transpose()?, outputs.next().transpose()?) {
        (Some(value), None) => Ok(value),
        (None, _) => Err("gave no output; wrap it in `[ ... ]` to get an array, even an empty one".into()),
        (Some(_), Some(_)) => Err("gave more than one output; wrap it in `[ ... ]` to collect them".into()),
    }
}

//! The process in which jq programs run.

use std::collections::HashMap;
use std::io::{self, BufRead, Write};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use jaq_core::{Ctx, Exn, Vars};
use rustix::process::{Resource, Rlimit, setrlimit};

use super::builtins::Data;
use super::compile::{Filter, compile};
use super::value::{Spelling, Value};
use super::{ERROR, JobHead, OUTPUT, STACK, VARIABLES};

pub(super) const ARGUMENT: &str = "--freshd-jq-worker";
/// Whether this program turns into a worker when it is given [`ARGUMENT`].
pub(super) static CAN_SERVE: AtomicBool = AtomicBool::new(false);

const MEMORY: u64 = 1 << 30;
const MAX_PROGRAMS: usize = 256;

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
    setrlimit(Resource::Data, limit(MEMORY + STACK as u64)).ok();
    setrlimit(Resource::Core, limit(0)).ok();
    rustix::process::nice(10).ok();

    let (jobs, queue) = mpsc::channel::<Vec<Vec<u8>>>();
    std::thread::Builder::new().stack_size(STACK).spawn(move || {
        let mut programs = HashMap::new();
        let answered = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
            queue.iter().try_for_each(|job| answer(run(job, &mut programs)))
        }));
        std::process::exit(i32::from(!matches!(answered, Ok(Ok(())))));
    })?;
    // This thread stays free to notice that the daemon has gone, even while a program loops.
    let mut lines = io::stdin().lock().split(b'\n');
    loop {
        let job: Vec<_> = lines.by_ref().take(VARIABLES.len() + 2).collect::<io::Result<_>>()?;
        if job.is_empty() || jobs.send(job).is_err() {
            return Ok(());
        }
    }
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

fn run(job: Vec<Vec<u8>>, programs: &mut HashMap<Arc<str>, Filter>) -> Result<Value, String> {
    let mut lines = job.into_iter();
    let JobHead { program } =
        serde_json::from_slice(&lines.next().unwrap_or_default()).map_err(|error| error.to_string())?;
    let values = lines.map(|line| Value::parse(&line).map_err(|error| error.to_string()));
    let mut variables = values.collect::<Result<Vec<_>, _>>()?;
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

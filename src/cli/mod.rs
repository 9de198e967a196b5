//! The commands, one file each. All but `run` and `demo` are clients of the HTTP API.

mod check;
mod client;
mod demo;
mod exec;
mod exit;
mod get;
mod import;
mod init;
mod invalidate;
mod logging;
mod login;
mod one_shot;
mod operate;
mod run;
mod set;
mod status;
mod terminal;
mod trial;
mod watch;

use std::path::PathBuf;
use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};
use clap_complete::Shell;

use crate::config::{self, Config, ConfigError};
use exit::{Exit, Outcome};

/// Polls the APIs in apis.toml, keeps their values and tokens fresh, and serves them over HTTP.
#[derive(Parser)]
#[command(
    name = "freshd",
    version,
    after_help = "\
Examples:
  freshd demo                 see it work, with no file or network
  freshd init && freshd run   write apis.toml, and poll it
  freshd get rates            print a value; curl localhost:7370/v1/values/rates does too

Commands find the daemon through its state folder, or FRESHD_URL and FRESHD_KEY.
They exit with 0, with 1 for a failure, and with 2 for a wrong call or config."
)]
struct CommandLine {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    place: Place,
}

/// Which daemon a command is about.
#[derive(clap::Args)]
#[command(next_help_heading = "Global options", about = None, long_about = None)]
struct Place {
    /// The config [default: FRESHD_CONFIG, else ./apis.toml, else ~/.config/freshd/apis.toml]
    #[arg(short, long, global = true, value_name = "FILE")]
    config: Option<PathBuf>,
    /// The state folder [default: the config's `state_dir`, else .freshd beside it]
    #[arg(long, global = true, value_name = "DIR")]
    state_dir: Option<PathBuf>,
}

#[derive(Subcommand)]
enum Command {
    /// Run the daemon
    Run(run::Arguments),
    /// Run the daemon on a bundled sample API
    Demo(run::Arguments),
    /// Write a starter config
    Init,
    Import(import::Arguments),
    /// Check the config, without making any request
    Check,
    Try(trial::Arguments),
    Get(get::Arguments),
    Set(set::Arguments),
    /// Remove a value and print it
    Delete {
        /// The value's name
        key: String,
    },
    /// Refresh an entry now
    Refresh {
        /// The entry's name, with its arguments if it is a family
        key: String,
        /// Also end a pause that the upstream asked for
        #[arg(long)]
        force: bool,
    },
    Invalidate(invalidate::Arguments),
    /// Print each change as a line of JSON
    Watch {
        /// Only the keys that start with this
        prefix: Option<String>,
    },
    /// Make the daemon read its config again
    Reload,
    Status(status::Arguments),
    Login(login::Arguments),
    Exec(exec::Arguments),
    /// Print the JSON Schema of the config, for editors
    Schema,
    /// Print a shell's completion script
    #[command(
        after_help = "Example:\n  freshd completions bash > ~/.local/share/bash-completion/completions/freshd"
    )]
    Completions {
        shell: Shell,
    },
}

/// Runs the command in the process's arguments.
pub fn main() -> ExitCode {
    let CommandLine { command, mut place } = CommandLine::parse();
    place.config = place
        .config
        .or_else(|| std::env::var_os("FRESHD_CONFIG").filter(|path| !path.is_empty()).map(PathBuf::from));
    let ended = runtime(&command).and_then(|runtime| {
        let ended = runtime.block_on(command.run(&place));
        // A name lookup that hangs must not hold up the exit.
        runtime.shutdown_background();
        ended
    });
    ended.map_or_else(Exit::report, |()| ExitCode::SUCCESS)
}

fn runtime(command: &Command) -> Outcome<tokio::runtime::Runtime> {
    const MAX_THREADS: usize = 8;
    let cores = || std::thread::available_parallelism().map_or(1, usize::from);
    let threads =
        if matches!(command, Command::Run(_) | Command::Demo(_)) { cores().min(MAX_THREADS) } else { 1 };
    let mut builder = if threads == 1 {
        tokio::runtime::Builder::new_current_thread()
    } else {
        tokio::runtime::Builder::new_multi_thread()
    };
    builder
        .worker_threads(threads)
        .on_thread_start(crate::common::offload::allow_block_in_place)
        .enable_all()
        .build()
        .map_err(|error| Exit::failure(format!("cannot start: {error}")))
}

impl Command {
    async fn run(self, place: &Place) -> Outcome {
        match self {
            Self::Run(arguments) => run::run(arguments, place).await,
            Self::Demo(arguments) => demo::run(arguments, place).await,
            Self::Init => init::run(place),
            Self::Import(arguments) => import::run(arguments),
            Self::Check => check::run(place),
            Self::Try(arguments) => trial::run(arguments, place).await,
            Self::Get(arguments) => get::run(arguments, place).await,
            Self::Set(arguments) => set::run(arguments, place).await,
            Self::Delete { key } => operate::delete(&key, place).await,
            Self::Refresh { key, force } => operate::refresh(&key, force, place).await,
            Self::Invalidate(arguments) => invalidate::run(arguments, place).await,
            Self::Watch { prefix } => watch::run(prefix, place).await,
            Self::Reload => operate::reload(place).await,
            Self::Status(arguments) => status::run(arguments, place).await,
            Self::Login(arguments) => login::run(arguments, place).await,
            Self::Exec(arguments) => exec::run(arguments, place).await,
            Self::Schema => terminal::print(format!("{:#}\n", config::file_schema())),
            Self::Completions { shell } => {
                let mut script = Vec::new();
                clap_complete::generate(shell, &mut CommandLine::command(), "freshd", &mut script);
                terminal::print(script)
            }
        }
    }
}

impl Place {
    fn load(&self) -> Result<Config, ConfigError> {
        Config::load(config::find_file(self.config.as_deref())?)
    }

    /// In a container, the state folder may be the only one that can be written.
    fn scratch_folder(&self, prefix: &str) -> Outcome<tempfile::TempDir> {
        let made = tempfile::TempDir::with_prefix(prefix)
            .or_else(|error| tempfile::TempDir::with_prefix_in(prefix, self.state_folder()).or(Err(error)));
        made.map_err(|error| {
            Exit::failure(format!("cannot make a temporary folder: {error}; set TMPDIR to a writable one"))
        })
    }

    /// Found without loading the config, which may have a mistake or need the daemon's environment.
    fn state_folder(&self) -> PathBuf {
        self.state_dir.clone().unwrap_or_else(|| {
            config::state_dir_of(config::find_file(self.config.as_deref()).ok().as_deref())
        })
    }
}

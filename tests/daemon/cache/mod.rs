//! What a cache library does, over HTTP: plain values, families, run-time entries, changes and bounds.

mod bad_input;
mod bounds;
mod calls;
mod commands;
mod confinement;
mod crashes;
mod events;
mod families;
mod invalidation;
mod lifetimes;
mod long_polling;
mod model;
mod parts;
mod plain_values;
mod races;
mod rates;
mod run_time_entries;
mod statistics;
mod subscription;
mod working_memory;
mod writers;

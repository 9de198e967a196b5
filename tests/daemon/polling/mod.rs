//! The main job: poll what the file declares, and serve the values.

pub mod site;
pub mod table;

mod commands;
mod config_files;
pub mod expiry;
mod modes;
mod processors;
mod reads;
mod reload;
mod requests;
mod restarts;
mod retries;
mod schedule;
mod startup;
mod templates;

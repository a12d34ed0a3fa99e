//! Attachments, and the tables that hold them.

pub mod attaching;
mod life_cycle;
mod privileges;

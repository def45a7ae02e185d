//! Several daemons on one PostgreSQL database.

mod access;
mod hosts;
mod moving;
mod outages;
mod sharing;
mod takeovers;

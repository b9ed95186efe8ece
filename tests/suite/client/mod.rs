//! The batch client, and the layers on it.

mod batches;
mod gather;
mod gather_readiness;
mod gather_rejections;
mod gather_servers;
mod gather_slots;
mod gather_users;
#[path = "../../../examples/shop/mod.rs"]
mod shop;
mod through_batches;

//! The routes under `/channels/{namespace}/{name}/runs`.

mod body;
mod failure;
mod list;
mod named;
mod request;
mod state;
mod store;
mod unnamed;

//! Google's multipart format.

mod other_readers;
mod parts;
mod slips;

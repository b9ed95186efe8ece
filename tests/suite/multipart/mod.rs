//! Google's multipart format.

mod misplaced;
mod other_readers;
mod parts;
mod typos;

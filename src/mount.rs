//! A pool served to the kernel.

mod adapter;

//! The command's allocator on Linux: the system's, with a request for huge pages where a block is large.
//!
//! Reading a large sparse matrix fills many arrays once each, and would spend a quarter of its time in faults of small pages.

use std::alloc::{GlobalAlloc, Layout, System};

/// Two huge pages, so that the block holds a whole one wherever it starts.
const LARGE: usize = 4 << 20;
/// Where pages are larger than this, the request may be refused, which does no harm.
const PAGE: usize = 4096;

pub struct HugePages;

fn advised(block: *mut u8, len: usize) -> *mut u8 {
    if len >= LARGE && !block.is_null() {
        let before = block.addr() % PAGE;
        // SAFETY: this advice changes no contents, and the pages are those that the block lies in.
        unsafe { libc::madvise(block.wrapping_sub(before).cast(), before + len, libc::MADV_HUGEPAGE) };
    }
    block
}

// SAFETY: every call goes on to the system's allocator, and returns its block.
unsafe impl GlobalAlloc for HugePages {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        advised(unsafe { System.alloc(layout) }, layout.size())
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        advised(unsafe { System.alloc_zeroed(layout) }, layout.size())
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, len: usize) -> *mut u8 {
        advised(unsafe { System.realloc(block, layout, len) }, len)
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe { System.dealloc(block, layout) }
    }
}

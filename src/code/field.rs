//! Small finite fields, for building codes and plans: GF(2^m) up to 256, and prime fields.
//!
//! An element is its integer value. In GF(2^m) the bits are a polynomial's coefficients.

/// A field element.
pub type Symbol = u16;

/// The field that bytes are elements of.
pub const BYTE_ORDER: usize = 256;

/// A primitive polynomial for each degree from 1 to 8.
const POLYNOMIALS: [usize; 8] = [0x3, 0x7, 0xb, 0x13, 0x25, 0x43, 0x83, 0x11d];

#[derive(Debug)]
pub struct Field {
    order: usize,
    /// Powers of the least primitive element, twice over so that logarithms add unreduced.
    exp: Vec<Symbol>,
    log: Vec<u16>,
}

impl Field {
    /// `None` unless `order` is a power of two up to 256 or a prime below 65536.
    pub fn new(order: usize) -> Option<Self> {
        let binary = order.is_power_of_two() && (2..=BYTE_ORDER).contains(&order);
        let powers = if binary {
            let polynomial = POLYNOMIALS[order.ilog2() as usize - 1];
            cycle(|x| (2 * x).min((2 * x) ^ polynomial))
        } else if (3..1 << 16).contains(&order) && (2..order).all(|d| !order.is_multiple_of(d)) {
            let mut cycles = (2..order).map(|g| cycle(|x| x * g % order));
            cycles.find(|powers| powers.len() == order - 1)?
        } else {
            return None;
        };
        let mut log = vec![0; order];
        for (exponent, &power) in powers.iter().enumerate() {
            log[usize::from(power)] = exponent as u16;
        }
        let exp = powers.repeat(2);
        Some(Self { order, exp, log })
    }

    pub fn order(&self) -> usize {
        self.order
    }

    pub fn is_binary(&self) -> bool {
        self.order.is_power_of_two()
    }

    /// The primitive element to the power `exponent`. For bytes that element is 2.
    pub fn exp(&self, exponent: usize) -> Symbol {
        self.exp[exponent % (self.order - 1)]
    }

    pub fn add(&self, a: Symbol, b: Symbol) -> Symbol {
        if self.is_binary() {
            a ^ b
        } else {
            ((usize::from(a) + usize::from(b)) % self.order) as Symbol
        }
    }

    pub fn neg(&self, a: Symbol) -> Symbol {
        if self.is_binary() || a == 0 {
            a
        } else {
            self.order as Symbol - a
        }
    }

    pub fn mul(&self, a: Symbol, b: Symbol) -> Symbol {
        if a == 0 || b == 0 {
            return 0;
        }
        self.exp[self.log(a) + self.log(b)]
    }

    pub fn div(&self, a: Symbol, b: Symbol) -> Symbol {
        assert_ne!(b, 0, "division by zero");
        self.mul(a, self.exp[self.order - 1 - self.log(b)])
    }

    fn log(&self, a: Symbol) -> usize {
        usize::from(self.log[usize::from(a)])
    }
}

/// The values from 1 under `next`, until it comes back to 1.
fn cycle(next: impl Fn(usize) -> usize) -> Vec<Symbol> {
    let values = std::iter::successors(Some(1), |&x| Some(next(x)).filter(|&x| x != 1));
    values.map(|x| x as Symbol).collect()
}

// The peer: a Kalman filter of 6 states and 2 measurements on Eigen's fixed-size matrices.
#include <Eigen/Dense>

namespace {

template <int Rows, int Columns>
Eigen::Matrix<double, Rows, Columns> from_rows(const double *values) {
    return Eigen::Map<const Eigen::Matrix<double, Rows, Columns, Eigen::RowMajor>>(values);
}

using State = Eigen::Matrix<double, 6, 1>;
using Square = Eigen::Matrix<double, 6, 6>;
using Gain = Eigen::Matrix<double, 6, 2>;

template <bool Joseph>
void filter(const double *f, const double *h, const double *q, const double *r, const double *Z,
            size_t count, double *X) {
    const Square F = from_rows<6, 6>(f), Q = from_rows<6, 6>(q);
    const Eigen::Matrix<double, 2, 6> H = from_rows<2, 6>(h);
    const Eigen::Matrix2d R = from_rows<2, 2>(r);
    State x = State::Zero();
    Square P = Square::Identity();
    for (size_t row = 0; row < count; row++) {
        x = F * x;
        P = F * P * F.transpose() + Q;
        const Gain PHt = P * H.transpose();
        const Gain K = PHt * (H * PHt + R).inverse();
        x += K * (Eigen::Vector2d::Map(Z + 2 * row) - H * x);
        if (Joseph) {
            const Square kept = Square::Identity() - K * H;
            P = kept * P * kept.transpose() + K * R * K.transpose();
        } else {
            P -= K * (H * P).eval();
        }
        State::Map(X + 6 * row) = x;
    }
}

}  // namespace

extern "C" void eigen_filter(const double *F, const double *H, const double *Q, const double *R,
                             const double *Z, size_t count, double *X, int joseph) {
    (joseph ? filter<true> : filter<false>)(F, H, Q, R, Z, count, X);
}

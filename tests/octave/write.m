% Writes the sample files in this folder. Run it here with Octave.
values = @(varargin) reshape((1:prod([varargin{:}])) * (1 + 2i) * 1e-5, varargin{:});
h = values(2, 3, 4);
run.first.G = values(5, 3, 4);
run.note = "not a number";
second = values(2, 5, 4);
g = {second(:, :, 1); second(:, :, 2); second(:, :, 3); second(:, :, 4)};
power = 4;
save_header_format_string("# Created by Octave");
save -text text.mat h run g power
save -hdf5 hdf5.mat h run g power
